//! Real processes under faults. `make chaos` runs the long versions.

use std::fs;
use std::path::Path;

use anyhow::Result;
use kcensus_bench::chaos::{
    self, Audit, Clients, Fault, Settings, await_equal_digests, be_patient, servers, start_all,
    wipe, with_cluster,
};
use kcensus_bench::experiment::{Progress, Setup};
use kcensus_bench::interrupt::retry;
use kcensus_bench::local::await_that;
use kcensus_codec::resp::Value;
use kcensus_engine::protocol::Order;
use kcensus_engine::runtime::local::{LocalCluster, LocalNode};

use crate::nodes::{BINARY, PATIENCE, bulk, call, log, ok};

fn undelayed(replicas: usize, memory: bool) -> Setup {
    Setup { memory, delay: false, ..Setup::built_in("aws-nh-7", replicas).unwrap() }
}

fn run_rounds(setup: &Setup, faults: Vec<Fault>, tiny_limits: bool) -> Result<()> {
    let settings =
        Settings { rounds: faults.len() as u32, faults, seed: 1, tiny_limits, patient: true };
    let summary = chaos::run(BINARY.as_ref(), setup, &settings, &Progress::default())?;
    assert!(summary.answered > 0 && summary.keys > 0);
    Ok(())
}

/// Runs `test` on three replicas that all hold one key.
fn with_one_key(memory: bool, test: impl FnOnce(&mut LocalCluster) -> Result<()>) -> Result<()> {
    with_cluster(BINARY.as_ref(), &undelayed(3, memory), be_patient, |cluster| {
        start_all(cluster)?;
        assert_eq!(call(&cluster.nodes[0], "SET key kept"), ok());
        await_equal_digests(cluster)?;
        test(cluster)
    })
}

/// Waits for a node to end by itself, and returns all that it printed.
fn await_failure(node: &mut LocalNode) -> Result<String> {
    let reap = || node.reap().ok_or_else(|| anyhow::anyhow!("the node is still running"));
    let obituary = retry(PATIENCE, reap)?;
    assert!(obituary.contains("exit status: 1"), "{obituary}");
    Ok(log(node))
}

#[test]
fn every_write_counts_once_also_after_f_replicas_die() -> Result<()> {
    let setup = Setup::built_in("aws-nh-7", 7)?;
    with_cluster(BINARY.as_ref(), &setup, be_patient, |cluster| {
        start_all(cluster)?;
        let everyone = Vec::from_iter(0..7);
        for (round, killed) in [(1, 0), (2, 3)] {
            let (killed, survivors) = everyone.split_at(killed);
            let clients = Clients::start(&servers(cluster), round, 1);
            clients.await_progress(cluster, &everyone)?;
            killed.iter().for_each(|&node| cluster.nodes[node].kill());
            clients.await_progress(cluster, survivors)?;
            let record = clients.finish();
            record.check_answers(cluster, survivors, killed)?;
            await_equal_digests(cluster)?;
            Audit::new(Order::Session).add(&servers(cluster), &record)?;
        }
        Ok(())
    })
}

#[test]
fn a_durable_cluster_survives_every_fault_while_it_checkpoints() -> Result<()> {
    run_rounds(&undelayed(3, false), Fault::survivable(false), true)
}

#[test]
fn five_durable_replicas_survive_kills_of_f_and_all() -> Result<()> {
    run_rounds(&undelayed(5, false), vec![Fault::KillF, Fault::KillAll], false)
}

#[test]
fn a_cluster_in_memory_survives_every_fault_of_a_minority() -> Result<()> {
    run_rounds(&undelayed(3, true), Fault::survivable(true), false)
}

#[test]
fn wiping_each_replica_in_turn_loses_nothing() -> Result<()> {
    run_rounds(&undelayed(3, false), vec![Fault::Wipe; 3], false)
}

#[test]
fn a_cluster_that_lost_too_many_replicas_refuses() -> Result<()> {
    for (memory, lost) in [(true, 3), (false, 3), (false, 2)] {
        with_one_key(memory, |cluster| {
            for (place, node) in cluster.nodes.iter_mut().enumerate() {
                node.config.limits.request_timeout_ms = Some(300);
                if place < lost && !memory { wipe(node)? } else { node.kill() }
            }
            cluster.start()?;
            await_that(cluster, |cluster| {
                // Nodes without state link only once one that has some has told them its lineage.
                let has_met_all = |node: &LocalNode| {
                    let log = std::fs::read_to_string(node.log_path()).unwrap_or_default();
                    node.status().is_ok_and(|report| match lost {
                        3 => log.contains("has no state yet, and nor has this node"),
                        _ => report.links.iter().filter(|link| link.connected).count() == 2,
                    })
                };
                Ok((!cluster.nodes.iter().all(has_met_all)).then(|| "they have not met".into()))
            })?;
            for node in &cluster.nodes {
                let reply = call(node, "GET key");
                assert!(matches!(reply, Value::Error(_)), "{lost} lost: {reply:?}");
            }
            for node in &cluster.nodes[..lost] {
                let report = node.status()?;
                assert!(!report.voting && report.unavailable.is_some(), "{report:?}");
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_damaged_replica_stops_and_is_rebuilt_as_it_says() -> Result<()> {
    with_one_key(false, |cluster| {
        let node = &mut cluster.nodes[1];
        node.kill();
        let segment = node.config.data.join("000000001.log");
        flip_bit(&segment, 600)?;
        node.start()?;
        let printed = await_failure(node)?;
        let expected = format!("{} is damaged at offset 512", segment.display());
        assert!(printed.contains(&expected) && printed.contains("from its peers"), "{printed}");

        wipe(node)?;
        start_all(cluster)?;
        cluster.nodes[0].kill();
        assert_eq!(call(&cluster.nodes[1], "GET key"), bulk("kept"));
        Ok(())
    })
}

fn flip_bit(path: &Path, offset: usize) -> Result<()> {
    let mut bytes = fs::read(path)?;
    bytes[offset] ^= 1;
    Ok(fs::write(path, bytes)?)
}

#[test]
fn a_replica_that_cannot_write_stops_and_keeps_what_it_acknowledged() -> Result<()> {
    with_cluster(BINARY.as_ref(), &undelayed(1, false), be_patient, |cluster| {
        start_all(cluster)?;
        let data = cluster.nodes[0].config.data.clone();
        let last_spare = data.join("000000003.log");
        await_that(cluster, |_| Ok((!last_spare.exists()).then(|| "no spare".into())))?;
        // A directory in the way makes every new segment fail, as a full disk would.
        let obstacle = data.join("draft.tmp");
        fs::create_dir(&obstacle)?;
        let (node, value) = (&mut cluster.nodes[0], "x".repeat(1 << 20));
        let is_stored = |key: &u32| {
            let command = ["SET", &key.to_string(), &value];
            node.connect()
                .and_then(|mut client| client.call(&command))
                .is_ok_and(|reply| reply == ok())
        };
        let acknowledged = (0..20).take_while(is_stored).count();
        assert!(await_failure(node)?.contains("cannot create"));

        fs::remove_dir(obstacle)?;
        start_all(cluster)?;
        assert!(acknowledged > 0);
        for key in 0..acknowledged {
            let length = call(&cluster.nodes[0], &format!("STRLEN {key}"));
            assert_eq!(length, Value::Integer(1 << 20));
        }
        Ok(())
    })
}
