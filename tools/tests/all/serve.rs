//! `kcensus serve`: its ports, limits, probes and shutdown.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use kcensus_codec::frame::encode;
use kcensus_codec::link::{Hello, PREAMBLE};
use kcensus_codec::resp::Value;
use kcensus_engine::runtime::config::Emulation;
use kcensus_engine::runtime::local::LocalNode;

use crate::nodes::*;

fn greeting(to: &LocalNode, edit: impl FnOnce(&mut Hello)) -> Vec<u8> {
    let (cluster, shard_seed) = (to.config.cluster.clone(), to.config.shard_seed);
    let mut hello = Hello { cluster, shard_seed, node: 70, name: "g".into(), ..Hello::default() };
    edit(&mut hello);
    let mut bytes = PREAMBLE.to_vec();
    encode(&hello, &mut bytes);
    bytes
}

#[test]
fn garbage_gets_a_reason_and_harms_no_other_connection() {
    let (_directory, cluster) = launch(3, |_| {});
    let node = &cluster.nodes[0];
    let (mut client, peers) = (node.connect().unwrap(), literal(&node.config.listen.peers));
    for (bytes, reason) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "does not speak the kcensus peer protocol"),
        (b"KCENSUS\x63".to_vec(), "version 99"),
        (b"KCENSUS\x02\xff\xff\xff\xff".to_vec(), "oversized greeting"),
        (greeting(node, |hello| hello.cluster = "other".into()), "another cluster"),
        (greeting(node, |hello| hello.shard_seed += 1), "another `shard_seed`"),
        (greeting(node, |hello| hello.node = 1), "claims id 1, which is"),
        (greeting(node, |hello| hello.name = "b".into()), "but has id 1"),
        (greeting(node, |hello| hello.node = 200), "has id 200"),
    ] {
        let reply = exchange(peers, &bytes);
        assert!(reply.contains(reason), "{reply:?} lacks {reason:?}");
    }
    for (frame, reason) in [
        (&b"\xff\xff\xff\xff"[..], "4294967295 bytes is empty or over the limit"),
        (b"\x01\0\0\0\xfe", "no frame is of kind 254"),
        (b"\x02\0\0\0\x01\x00", "malformed frame"),
    ] {
        exchange(peers, &[&greeting(node, |_| {})[..], frame].concat());
        await_log(node, reason);
    }
    assert!(exchange(node.address(), b"*1\r\n$-7\r\n").starts_with("-ERR Protocol error"));
    assert!(exchange(literal(&node.config.listen.http), b"\0\xff\n\n").starts_with("HTTP/1.1 405"));

    assert_eq!(client.call(&["SET", "k", "v"]).unwrap(), ok());
    assert_eq!(call(&cluster.nodes[2], "GET k"), bulk("v"));
    let is_replicas_loss = |line: &str| line.contains("link down") && !line.contains("\"g\"");
    assert!(!log(node).lines().any(is_replicas_loss), "{}", log(node));
}

#[test]
fn a_failed_start_names_its_cause_and_keeps_the_right_to_found() {
    let (_directory, mut cluster) = prepare(1);
    let node = &mut cluster.nodes[0];
    node.config.memory = true;
    let squatter = TcpListener::bind(node.address()).unwrap();
    assert_refuses_to_start(node, &format!("cannot listen on {}", node.address()));
    drop(squatter);
    start(&mut cluster);
    assert_eq!(call(&cluster.nodes[0], "INCR n"), Value::Integer(1));
    assert_fails(&["serve", "--config", "missing.toml"], "missing.toml: No such file");
}

#[test]
fn probes_and_metrics_follow_the_quorum() {
    let (_directory, mut cluster) = launch(3, |_| {});
    assert_eq!(call(&cluster.nodes[0], "SET k v"), ok());
    let metrics = get(&cluster.nodes[0], "/metrics");
    for line in ["kcensus_keys 1", "kcensus_voting 1", "kcensus_peer_connected{peer=\"b\"} 1"] {
        assert!(metrics.lines().any(|found| found == line), "{metrics} lacks {line}");
    }
    assert!(get(&cluster.nodes[0], "/nothing").starts_with("HTTP/1.1 404"));

    cluster.nodes[1..].iter_mut().for_each(LocalNode::kill);
    eventually("a is not ready", || get(&cluster.nodes[0], "/readyz").starts_with("HTTP/1.1 503"));
    assert!(get(&cluster.nodes[0], "/healthz").starts_with("HTTP/1.1 200"));
    await_log(&cluster.nodes[0], "suspected peer=\"c\"");
    cluster.nodes[1].start().unwrap();
    eventually("a is ready", || get(&cluster.nodes[0], "/readyz").starts_with("HTTP/1.1 200"));
}

#[test]
fn sigterm_lets_requests_finish_and_logs_are_json() {
    let (_directory, mut cluster) = prepare(3);
    cluster.nodes[0].environment.push(("KCENSUS_LOG_FORMAT".into(), "json".into()));
    cluster.nodes[0].config.limits.request_timeout_ms = Some(15_000);
    cluster.nodes.iter_mut().for_each(|node| node.config.emulation = Some(Emulation::default()));
    start(&mut cluster);
    let node = &mut cluster.nodes[0];
    for peer in ["b", "c"] {
        node.administer(&["LINK", peer, "DELAY", "150"]).unwrap();
    }
    let (mut client, _idle) = (node.connect().unwrap(), node.connect().unwrap());
    client.send(&["SET", "k", "v"]);
    client.flush().unwrap();
    eventually("the write is taken", || {
        node.status().is_ok_and(|status| status.busy_shards > 0 || status.keys > 0)
    });
    assert!(node.stop().unwrap().success());
    assert_eq!(client.receive().unwrap(), ok());

    let parse = |line: &str| serde_json::from_str(line).unwrap();
    let lines: Vec<serde_json::Value> = log(node).lines().map(parse).collect();
    assert_eq!(lines.last().unwrap()["message"], "stopped");
}

/// systemd takes an end by SIGHUP, SIGINT, SIGTERM or SIGPIPE for a clean one.
#[test]
fn the_systemd_unit_restarts_a_node_however_it_ended() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/kcensus.service");
    let unit = std::fs::read_to_string(path).unwrap();
    assert_eq!(unit.lines().rfind(|line| line.starts_with("Restart=")), Some("Restart=always"));
}

#[test]
fn only_a_node_that_is_profiled_counts_allocations_and_times_stages() {
    let (_directory, cluster) = launch(3, |config| config.profile = config.name == "a");
    let measured = |node: &LocalNode| {
        let work = node.status().unwrap().work;
        (work.allocations > 0, work.stage_ns.wait > 0)
    };
    assert_eq!(
        [&cluster.nodes[0], &cluster.nodes[1]].map(measured),
        [(true, true), (false, false)]
    );
}

#[test]
fn a_connection_over_the_limit_is_told_so() {
    let (_directory, cluster) = launch(1, |config| config.limits.connections = Some(2));
    let node = &cluster.nodes[0];
    let mut clients = Vec::new();
    eventually("two clients are in", || {
        let mut client = node.connect().unwrap();
        if client.call(&["PING"]).is_ok_and(|reply| reply == Value::Simple("PONG".into())) {
            clients.push(client);
        }
        clients.len() == 2
    });
    assert_eq!(exchange(node.address(), b""), "-ERR max number of clients reached\r\n");
    clients.pop();
    eventually("there is room again", || node.status().is_ok());
}

#[test]
fn the_proxy_header_is_demanded_and_names_the_client() {
    let (_directory, mut cluster) = prepare(1);
    cluster.nodes[0].config.clients.proxy_protocol = true;
    cluster.start().unwrap();
    let node = &cluster.nodes[0];
    await_log(node, "serving");
    let proxied = b"PROXY TCP4 127.0.0.9 127.0.0.1 513 6400\r\nCLIENT INFO\r\nQUIT\r\n";
    assert!(exchange(node.address(), proxied).contains("addr=127.0.0.9:513"));
    assert!(exchange(node.address(), b"PING\r\n").contains("expects a PROXY protocol header"));
}

#[test]
fn host_names_and_ipv6_work() {
    let (_directory, cluster) = launch(3, |config| {
        for (member, host) in config.nodes.iter_mut().zip(["localhost", "::1"]) {
            member.addr.as_mut().unwrap().host = host.into();
        }
        config.listen.peers = config.member().addr.clone();
    });
    let links = cluster.nodes[2].status().unwrap().links;
    assert_eq!(links.iter().filter(|link| link.connected).count(), 2);
}

#[test]
fn large_values_pass_while_another_client_reads_nothing() {
    let (_directory, mut cluster) = prepare(3);
    cluster.encrypt(false).unwrap();
    start(&mut cluster);
    let value = "v".repeat(900 << 10);
    assert_eq!(call(&cluster.nodes[0], &format!("SET k {value}")), ok());
    let mut deaf = TcpStream::connect(cluster.nodes[1].address()).unwrap();
    deaf.write_all(&b"GET k\r\n".repeat(40)).unwrap();
    let mut client = cluster.nodes[1].connect().unwrap();
    (0..20).for_each(|_| client.send(&["GET", "k"]));
    assert!((0..20).all(|_| client.receive().unwrap() == bulk(&value)));
}

/// Far more is sent at once than a node lets in, so it reads each connection a share at a time.
#[test]
fn a_busy_node_answers_every_pipeline_whole_and_in_order() {
    const COUNT: i64 = 20_000;
    let large = &"v".repeat(300_000);
    let pipeline = |node: &LocalNode, key: &str| {
        let mut client = node.connect().unwrap();
        (0..COUNT).for_each(|_| client.send(&["INCR", key]));
        client.send(&["APPEND", key, large]);
        assert!((1..=COUNT).all(|count| client.receive().unwrap() == Value::Integer(count)));
        assert_eq!(client.receive().unwrap(), Value::Integer(300_005));
    };
    for is_encrypted in [false, true] {
        let (_directory, mut cluster) = prepare(3);
        if is_encrypted {
            cluster.encrypt(true).unwrap();
        }
        start(&mut cluster);
        let node = &cluster.nodes[0];
        std::thread::scope(|scope| {
            for key in ["a", "b", "c", "d"] {
                scope.spawn(move || pipeline(node, key));
            }
            if !is_encrypted {
                let (mut stream, mut replies) =
                    (TcpStream::connect(node.address()).unwrap(), String::new());
                stream.set_read_timeout(Some(PATIENCE)).unwrap();
                stream.write_all(&b"INCR e\r\n".repeat(COUNT as usize)).unwrap();
                stream.shutdown(Shutdown::Write).unwrap();
                stream.read_to_string(&mut replies).unwrap();
                assert!(replies.lines().eq((1..=COUNT).map(|count| format!(":{count}"))));
            }
        });
    }
}

#[test]
fn emulated_links_are_delayed_cut_and_mended() {
    let (_directory, cluster) = launch(3, |config| {
        config.emulation = (config.name != "c").then(Emulation::default);
    });
    let [a, b, c] = &cluster.nodes[..] else { unreachable!() };
    let first_link = |node: &LocalNode| node.status().unwrap().links.remove(0);
    a.administer(&["LINK", "b", "DELAY", "40"]).unwrap();
    eventually("b sees the delay", || first_link(b).round_trip_ms.is_some_and(|ms| ms >= 40.0));
    a.administer(&["LINK", "b", "CUT"]).unwrap();
    eventually("silence ends the link", || (log(a) + &log(b)).contains("it fell silent"));
    a.administer(&["LINK", "b", "MEND"]).unwrap();
    eventually("b is back", || first_link(a).connected && a.status().unwrap().suspected.is_empty());

    let refusal =
        |node: &LocalNode, words: &[&str]| node.administer(words).unwrap_err().to_string();
    assert!(refusal(c, &["LINK", "a", "CUT"]).contains("no [emulation]"));
    assert!(refusal(a, &["LINK", "z", "CUT"]).contains("no node is named"));
    assert!(refusal(a, &["LINK", "b", "DELAY", "-1"]).contains("not from 0 to"));
}

#[test]
#[cfg(target_env = "gnu")]
fn a_growing_heap_asks_for_huge_pages_unless_the_allocator_is_tuned() {
    let (_directory, mut cluster) = prepare(3);
    for (node, tunables) in cluster.nodes.iter_mut().zip(["", "glibc.malloc.hugetlb=0"]) {
        node.environment.push(("GLIBC_TUNABLES".into(), tunables.into()));
    }
    start(&mut cluster);
    let advised_mib = |node: &LocalNode| {
        let maps = std::fs::read_to_string(format!("/proc/{}/smaps", node.pid().unwrap())).unwrap();
        let fields = |label| maps.lines().filter_map(move |line| line.strip_prefix(label));
        let kib = |size: &str| size.trim_end_matches("kB").trim().parse::<u64>().unwrap();
        let advised = fields("Size:").zip(fields("VmFlags:")).filter(|it| it.1.contains(" hg"));
        advised.map(|(size, _)| kib(size)).sum::<u64>() >> 10
    };
    let value = "v".repeat(64 << 10);
    for key in 0..52 * 16 {
        assert_eq!(call(&cluster.nodes[0], &format!("SET {key} {value}")), ok());
    }
    if std::path::Path::new("/sys/kernel/mm/transparent_hugepage").exists() {
        eventually("the values are in advised memory", || advised_mib(&cluster.nodes[0]) >= 48);
    }
    assert_eq!(advised_mib(&cluster.nodes[1]), 0);
}
