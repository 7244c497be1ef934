//! The public interface, as a program that embeds the engine uses it.

use kcensus_engine::{BadShard, Node, Read, Reply, RequestError, ShardId, StateMachine};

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

/// Each shard is a balance. A command moves one unit from the shard that its byte names to each other
/// one. The reply, and all that an empty command does, is to list the balances.
struct Bank;

impl StateMachine for Bank {
    type Shard = i8;

    fn apply(&mut self, balance: &mut i8, _command: &[u8], reply: &mut Vec<u8>) {
        self.save(balance, reply);
    }

    fn read(&self, balance: &i8, _query: &[u8], reply: &mut Vec<u8>) -> Read {
        self.save(balance, reply);
        Read::Done
    }

    fn apply_across(&mut self, shards: &mut [(ShardId, i8)], command: &[u8], reply: &mut Vec<u8>) {
        let others = shards.len() as i8 - 1;
        for (id, balance) in shards {
            if let [payer] = command {
                *balance += if *id == ShardId::new((*payer).into()) { -others } else { 1 };
            }
            self.save(balance, reply);
        }
    }

    fn read_across(&self, shards: &[(ShardId, &i8)], _query: &[u8], reply: &mut Vec<u8>) -> Read {
        shards.iter().for_each(|(_, balance)| self.save(balance, reply));
        Read::Done
    }

    fn save(&self, balance: &i8, out: &mut Vec<u8>) {
        out.push(balance.cast_unsigned());
    }

    fn load(&mut self, balance: &mut i8, saved: &[u8]) -> Result<(), BadShard> {
        *balance = i8::from_le_bytes(saved.try_into().map_err(|_| BadShard)?);
        Ok(())
    }
}

fn balances(reply: Reply) -> Vec<i8> {
    reply.wait().unwrap().into_iter().map(u8::cast_signed).collect()
}

#[test]
fn a_command_across_shards_is_one_step() {
    let directory = tempfile::tempdir().unwrap();
    let nodes = Node::local_cluster(directory.path(), 3, || Bank).unwrap();
    let all = [2, 0, 1, 0].map(ShardId::new);
    std::thread::scope(|scope| {
        for (payer, node) in (0..).zip(&nodes) {
            let pair = [payer, (payer + 1) % 3].map(|shard: u8| ShardId::new(shard.into()));
            scope.spawn(move || {
                for _ in 0..10 * (payer + 1) {
                    assert_eq!(balances(node.write_across(&pair, [payer])).len(), 2);
                    assert_eq!(balances(node.read_across(&all, [])).iter().sum::<i8>(), 0);
                }
            });
        }
    });
    drop(nodes);

    let nodes = Node::local_cluster(directory.path(), 3, || Bank).unwrap();
    let [before, write, after] = [
        nodes[0].read_across(&all, []),
        nodes[0].write_across(&all, [0]),
        nodes[0].read(ShardId::new(2), []),
    ];
    assert_eq!(balances(before), [20, -10, -10]);
    assert_eq!((balances(write), balances(after)), (vec![18, -9, -9], vec![-9]));
}

#[test]
fn by_default_a_command_across_shards_is_applied_to_each() {
    let directory = tempfile::tempdir().unwrap();
    let node = Node::local_cluster(directory.path(), 1, || Tally).unwrap().remove(0);
    let both = [ShardId::new(9), SHARD];
    let tallies = |counts: [usize; 2]| Ok(counts.map(usize::to_le_bytes).concat());
    assert_eq!(node.write_across(&[SHARD, SHARD], "x").wait(), tally(1));
    assert_eq!(node.write_across(&both, "xx").wait(), tallies([3, 2]));
    assert_eq!(node.read_across(&both, "").wait(), tallies([3, 2]));
    assert_eq!(node.write_across(&[], "x").wait(), Err(RequestError::NoShard));
    assert_eq!(node.read_across(&[], "").wait(), Err(RequestError::NoShard));
    let too_many = Vec::from_iter((0..=1 << 18).map(ShardId::new));
    assert_eq!(node.write_across(&too_many, "x").wait(), Err(RequestError::TooLarge));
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
