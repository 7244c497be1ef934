//! The public interface, as a program that embeds the engine uses it.

use kcensus_engine::{BadShard, Node, Read, RequestError, ShardId, StateMachine};

/// Counts the bytes of a shard's commands. An empty command only reads.
struct Tally;

impl StateMachine for Tally {
    type Shard = usize;

    fn apply(&mut self, tally: &mut usize, command: &[u8], reply: &mut Vec<u8>) {
        assert_ne!(command, b"panic");
        *tally += command.len();
        self.save(tally, reply);
    }

    fn read(&self, tally: &usize, _query: &[u8], reply: &mut Vec<u8>) -> Read {
        self.save(tally, reply);
        Read::Done
    }

    fn save(&self, tally: &usize, out: &mut Vec<u8>) {
        out.extend(tally.to_le_bytes());
    }

    fn load(&mut self, tally: &mut usize, saved: &[u8]) -> Result<(), BadShard> {
        *tally = usize::from_le_bytes(saved.try_into().map_err(|_| BadShard)?);
        Ok(())
    }
}

const SHARD: ShardId = ShardId::new(5);

fn tally(count: usize) -> Result<Vec<u8>, RequestError> {
    Ok(count.to_le_bytes().into())
}

#[test]
fn requests_keep_their_order_and_outlive_a_restart() {
    let directory = tempfile::tempdir().unwrap();
    let mut nodes = Node::local_cluster(directory.path().join("new"), 3, || Tally).unwrap();
    let replies: Vec<_> =
        (0..500).map(|_| (nodes[0].write(SHARD, "x"), nodes[0].read(SHARD, ""))).collect();
    nodes.remove(0).stop().unwrap();
    for (count, (write, read)) in (1..).zip(replies) {
        assert_eq!((write.wait(), read.wait()), (tally(count), tally(count)));
    }
    std::thread::scope(|scope| {
        for node in &nodes {
            scope.spawn(|| (0..50).for_each(|_| drop(node.write(SHARD, "x").wait().unwrap())));
        }
    });
    assert_eq!(nodes[0].write(SHARD, vec![0; (8 << 20) + 1]).wait(), Err(RequestError::TooLarge));
    drop(nodes);

    let nodes = Node::local_cluster(directory.path().join("new"), 3, || Tally).unwrap();
    assert_eq!(nodes[0].read(SHARD, "").wait(), tally(600));
}

#[test]
fn failures_are_reported_and_leave_no_request_waiting() {
    let directory = tempfile::tempdir().unwrap();
    let error = Node::start(directory.path().join("node.toml"), Tally).unwrap_err();
    assert!(error.to_string().contains("node.toml: No such file"), "{error}");
    assert!(Node::local_cluster(directory.path(), 0, || Tally).is_err());

    let node = Node::local_cluster(directory.path(), 1, || Tally).unwrap().remove(0);
    assert_eq!(node.write(SHARD, "panic").wait(), Err(RequestError::Unknown));
    assert!(node.write(SHARD, "x").wait().is_err());
    assert!(node.stop().unwrap_err().to_string().contains("panicked"));
}

#[test]
fn a_node_with_a_stalled_disk_stops() {
    let directory = tempfile::tempdir().unwrap();
    let node = Node::local_cluster(directory.path(), 1, || Tally).unwrap().remove(0);
    // Whoever opens a pipe in place of the log's second segment is blocked.
    let segment = directory.path().join("n0/000000002.log");
    while std::fs::remove_file(&segment).is_err() {
        std::thread::yield_now();
    }
    rustix::fs::mkfifoat(rustix::fs::CWD, &segment, rustix::fs::Mode::RWXU).unwrap();
    let reply = node.write(SHARD, vec![0; 5 << 20]);
    node.stop().unwrap();
    assert_eq!(reply.wait(), Err(RequestError::Unknown));
}
