//! The same commands go to `redis-server` and to a cluster, and the same bytes must come back.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use kcensus_codec::resp::{parse_integer, reply_length, write_command};

use crate::workload::{Words, Workload};
use crate::{Cluster, PATIENCE, Redis, eventually};

const SEEDS: u64 = 8;
const ROUNDS: usize = 50;
const STEPS_PER_ROUND: usize = 100;

/// A connection that returns replies as they were sent.
struct Wire(TcpStream);

impl Wire {
    fn connect(address: SocketAddr, version: &str) -> Self {
        let mut wire = Self(eventually("the server listens", || TcpStream::connect(address).ok()));
        wire.0.set_read_timeout(Some(PATIENCE)).unwrap();
        wire.pipeline(&[vec!["HELLO".into(), version.into()]]);
        wire
    }

    fn pipeline(&mut self, commands: &[Words]) -> Vec<String> {
        let (mut bytes, mut replies, mut piece) = (Vec::new(), Vec::new(), [0; 4096]);
        commands.iter().for_each(|words| write_command(&mut bytes, words));
        self.0.write_all(&std::mem::take(&mut bytes)).unwrap();
        while replies.len() < commands.len() {
            if let Some(length) = reply_length(&bytes).unwrap() {
                replies.push(bytes.drain(..length).as_slice().escape_ascii().to_string());
            } else {
                let length = self.0.read(&mut piece).unwrap();
                assert_ne!(length, 0, "the server hung up");
                bytes.extend_from_slice(&piece[..length]);
            }
        }
        replies
    }
}

/// The two servers run a command at different moments, so times may differ by up to a minute.
fn same(ours: &str, theirs: &str) -> bool {
    let time = |line: &str| parse_integer(line.strip_prefix(':')?.as_bytes());
    let same_line = |(ours, theirs)| match (time(ours), time(theirs)) {
        (Some(ours), Some(theirs @ 9_000..100_000_000_000_000)) => {
            ours.abs_diff(theirs) <= if theirs < 9_000_000 { 60 } else { 60_000 }
        }
        _ => ours == theirs,
    };
    let lines = |reply| str::split(reply, "\\r\\n");
    lines(ours).count() == lines(theirs).count() && lines(ours).zip(lines(theirs)).all(same_line)
}

#[test]
fn scripts_get_the_replies_of_redis_server() {
    let cluster = Cluster::small();
    let redis = Redis::start(cluster.directory.path());
    for (node, version) in cluster.local.nodes.iter().zip(["2", "3"]) {
        let mut wires = [node.address(), redis.port.address()].map(|it| Wire::connect(it, version));
        for command in crate::scripts::commands() {
            let [ours, theirs] =
                wires.each_mut().map(|it| it.pipeline(std::slice::from_ref(&command)));
            assert_eq!(ours, theirs, "RESP{version}: {command:?}");
        }
    }
}

#[test]
fn random_commands_get_the_replies_of_redis_server() {
    let cluster = Cluster::small();
    let redis = Redis::start(cluster.directory.path());
    let mut compared = 0;
    for (seed, version) in (0..SEEDS).flat_map(|seed| [(seed, "2"), (seed, "3")]) {
        let node = &cluster.local.nodes[seed as usize % cluster.local.nodes.len()];
        let (mut ours, mut theirs) =
            (Wire::connect(node.address(), version), Wire::connect(redis.port.address(), version));
        let mut workload = Workload::new(seed, format!("{seed}.{version}"));
        for _ in 0..ROUNDS {
            let commands: Vec<_> = (0..STEPS_PER_ROUND).flat_map(|_| workload.step()).collect();
            let replies = ours.pipeline(&commands).into_iter().zip(theirs.pipeline(&commands));
            for (place, (ours, theirs)) in replies.enumerate() {
                let context = || {
                    commands[place.saturating_sub(7)..=place]
                        .iter()
                        .map(|words| format!("{:.200}\n", format!("{words:?}")))
                        .collect::<String>()
                };
                assert!(
                    same(&ours, &theirs),
                    "seed {seed}, RESP{version}:\n{}kcensus: {ours:.500}\nredis:   {theirs:.500}",
                    context()
                );
            }
            compared += commands.len();
        }
    }
    println!("{compared} replies were the same");
}
