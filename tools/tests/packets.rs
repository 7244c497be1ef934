//! Real processes on a network that delays, drops and paces their packets. What is judged is what
//! clients saw, and never the speed.
//!
//! It needs root, so it runs only as `make packets`.

use std::process::Command;

use anyhow::Result;
use kcensus_bench::chaos::{
    self, Fault, Settings, await_equal_digests, be_patient, start_all, with_cluster,
};
use kcensus_bench::experiment::{Progress, Setup};
use kcensus_bench::local::await_that;
use kcensus_codec::resp::Value;
use kcensus_engine::runtime::local::{LocalCluster, LocalNode, Packets};
use kcensus_engine::runtime::report::Traffic;

const BINARY: &str = env!("CARGO_BIN_EXE_kcensus");

fn lossy() -> Result<Setup> {
    let packets = Some(Packets { loss: 0.02, mbit_per_s: Some(20.0) });
    Ok(Setup { packets, memory: false, ..Setup::built_in("aws-eu-7", 3)? })
}

/// Waits until `holds` is true of every link.
fn await_links(cluster: &mut LocalCluster, holds: impl Fn(&Traffic) -> bool) -> Result<()> {
    await_that(cluster, |cluster| {
        let reports = cluster.nodes.iter().map(LocalNode::status).collect::<Result<Vec<_>, _>>()?;
        let mut links = reports.iter().flat_map(|report| &report.links);
        let odd = links.find(|link| !link.traffic.as_ref().is_some_and(&holds));
        Ok(odd.map(|link| format!("there is {link:?}")))
    })
}

/// Has each node write a large value, and the next read it.
fn exchange_large_values(cluster: &mut LocalCluster) -> Result<()> {
    for (writer, reader) in [(0, 1), (1, 2), (2, 0)] {
        let value: Vec<u8> = (0..250_000_u32).flat_map(|it| (it + writer).to_le_bytes()).collect();
        let key = writer.to_string();
        let set = [b"SET", key.as_bytes(), &value];
        let reply = cluster.nodes[writer as usize].connect()?.call(&set)?;
        assert!(!matches!(reply, Value::Error(_)), "{reply:?}");
        assert!(cluster.nodes[reader].connect()?.call(&["GET", &key])? == Value::Bulk(value));
    }
    await_equal_digests(cluster).map(drop)
}

#[test]
fn the_history_is_linearizable_under_loss_and_every_fault() -> Result<()> {
    let faults = Fault::survivable(false);
    let settings =
        Settings { rounds: faults.len() as u32, faults, seed: 1, tiny_limits: true, patient: true };
    let summary = chaos::run(BINARY.as_ref(), &lossy()?, &settings, &Progress::default())?;
    assert!(summary.answered > 0 && summary.keys > 0);
    Ok(())
}

#[test]
fn large_values_cross_encrypted_lossy_links_whose_loss_then_shows() -> Result<()> {
    with_cluster(BINARY.as_ref(), &lossy()?, be_patient, |cluster| {
        cluster.encrypt(false)?;
        start_all(cluster)?;
        await_links(cluster, |link| link.datagrams == Some(true))?;
        exchange_large_values(cluster)?;
        await_links(cluster, |link| link.loss > 0.0 && link.sent_bytes_per_s > 0)
    })
}

#[test]
fn a_cluster_whose_firewalls_come_to_drop_udp_serves_and_says_so() -> Result<()> {
    const DROP_UDP: &str = "add table ip wall
        add chain ip wall in { type filter hook input priority 0; }
        add rule ip wall in ip protocol udp drop";
    with_cluster(BINARY.as_ref(), &lossy()?, be_patient, |cluster| {
        start_all(cluster)?;
        await_links(cluster, |link| link.datagrams == Some(true))?;
        for node in &cluster.nodes {
            let namespace = node.config.emulation.as_ref().and_then(|it| it.namespace.as_ref());
            let enter = format!("--net={}", namespace.expect("it has one").display());
            assert!(Command::new("nsenter").args([&enter, "nft", DROP_UDP]).status()?.success());
        }
        exchange_large_values(cluster)?;
        await_links(cluster, |link| link.datagrams == Some(false))
    })
}

#[test]
fn a_lack_of_the_privilege_is_named() -> Result<()> {
    let run = [BINARY, "bench", "run", "aws-nh-7", "--packets"];
    let output = Command::new("setpriv").arg("--bounding-set=-sys_admin").args(run).output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && complaint.contains("It needs root"), "{complaint}");
    Ok(())
}
