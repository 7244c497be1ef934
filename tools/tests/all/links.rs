//! Links between replicas that have far more to carry than they can at once.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use kcensus_codec::resp::Value;
use kcensus_engine::runtime::config::Emulation;
use kcensus_engine::runtime::local::LocalNode;

use crate::nodes::*;

/// Relays one connection to `to`. Towards it, at most `pace` bytes pass every 100 ms, unless that
/// is `usize::MAX`. Returns its own address, and how much has passed.
fn throttle(to: SocketAddr, pace: Arc<AtomicUsize>) -> (SocketAddr, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, passed) = (listener.local_addr().unwrap(), Arc::<AtomicUsize>::default());
    let count = passed.clone();
    thread::spawn(move || -> io::Result<()> {
        let (mut caller, _) = listener.accept()?;
        let mut callee = TcpStream::connect(to)?;
        let mut back = (callee.try_clone()?, caller.try_clone()?);
        thread::spawn(move || io::copy(&mut back.0, &mut back.1));
        let mut buffer = vec![0; 64 << 10];
        loop {
            let pace = pace.load(SeqCst);
            if pace < usize::MAX {
                thread::sleep(Duration::from_millis(100));
            }
            let bytes = caller.read(&mut buffer[..pace.min(64 << 10)])?;
            if bytes == 0 {
                return callee.shutdown(Shutdown::Both);
            }
            callee.write_all(&buffer[..bytes])?;
            count.fetch_add(bytes, SeqCst);
        }
    });
    (address, passed)
}

fn large_value() -> String {
    "v".repeat(4 << 20)
}

#[test]
fn a_slow_link_is_kept_however_much_is_written() {
    let (_directory, mut cluster) = prepare(3);
    let pace = Arc::new(AtomicUsize::new(usize::MAX));
    let (relay, passed) = throttle(literal(&cluster.nodes[0].config.listen.peers), pace.clone());
    cluster.nodes[2].config.nodes[0].addr = Some(relay.into());
    for node in &mut cluster.nodes {
        (node.config.memory, node.config.limits.request_timeout_ms) = (true, Some(60_000));
        node.config.limits.memory_bytes = Some(1 << 30);
        node.config.emulation = Some(Emulation::default());
    }
    cluster.nodes[0].start().unwrap();
    await_log(&cluster.nodes[0], "started");
    start(&mut cluster);

    let [_, b, c] = &cluster.nodes[..] else { unreachable!() };
    // Or the values would go round the slow link.
    b.administer(&["LINK", "a", "CUT"]).unwrap();
    pace.store(16 << 10, SeqCst);
    for _ in 0..40 {
        assert_eq!(c.connect().unwrap().call(&["SET", "k", &large_value()]).unwrap(), ok());
    }
    assert!(!log(c).contains("link down"), "{}", log(c));
    b.administer(&["LINK", "a", "MEND"]).unwrap();
    // At this pace, that takes longer than a link may go without progress.
    let before = passed.load(SeqCst);
    eventually("the link has trickled", || passed.load(SeqCst) > before + (1 << 20));
    pace.store(usize::MAX, SeqCst);
    await_equal_digests(&cluster.nodes);
    assert!(!log(c).contains("link down"), "{}", log(c));
}

#[test]
fn replicas_that_are_killed_with_sixty_large_writes_in_flight_recover() {
    let (_directory, mut cluster) = launch(3, |config| {
        // The delay keeps writes undecided for long after they are logged.
        let delay_ms = ["a", "b", "c"].map(|name| (name.into(), 700.0)).into();
        config.emulation = Some(Emulation { delay_ms, ..Emulation::default() });
        config.limits.request_timeout_ms = Some(60_000);
        config.limits.memory_bytes = Some(1 << 30);
    });
    thread::scope(|scope| {
        for key in 0..60 {
            let mut client = cluster.nodes[key % 3].connect().unwrap();
            // The node dies under it.
            scope.spawn(move || drop(client.call(&["SET", &key.to_string(), &large_value()])));
        }
        let has_much = |node: &LocalNode| node.status().unwrap().work.disk_bytes > 140 << 20;
        eventually("much is logged", || cluster.nodes.iter().any(has_much));
        cluster.nodes.iter_mut().for_each(LocalNode::kill);
    });

    cluster.nodes.iter_mut().for_each(|node| node.config.emulation = None);
    start(&mut cluster);
    for key in 0..60 {
        let length = call(&cluster.nodes[key % 3], &format!("STRLEN {key}"));
        assert!([0, 4 << 20].map(Value::Integer).contains(&length), "{length:?}");
    }
    await_equal_digests(&cluster.nodes);
    for log in cluster.nodes.iter().map(log) {
        assert!(!log.contains("it does not read what it is sent"), "{log}");
    }
}
