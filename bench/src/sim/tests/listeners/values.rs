//! Every type of value, and scripts, across checkpoints, copies and restarts. The simulator compares each
//! replica's replies and digests as it goes.

use kcensus_engine::consensus::Branch;
use kcensus_engine::protocol::Protocol;

use super::*;

/// Adds its argument to a key of each type, and names only the first.
const ADD_TO_ALL: &str = "local n = ARGV[1] \
    redis.call('RPUSH', KEYS[1], n) redis.call('SADD', 'all:set', n) \
    redis.call('ZADD', 'all:ranks', redis.call('LLEN', KEYS[1]), n) \
    redis.call('XADD', 'all:stream', '*', 'n', n) redis.call('HSET', 'all:hash', n, math.random(99)) \
    return n";

/// `N` is a number that comes once, `R` a small one, and `L` a long word, which soon makes a value large.
const COMMANDS: &[&str] = &[
    "LPUSH list N L",
    "LMOVE list other LEFT RIGHT",
    "LINSERT other AFTER R L",
    "SADD set N L",
    "SPOP set",
    "SUNIONSTORE union set all:set",
    "ZADD ranks R N R L",
    "ZPOPMIN ranks",
    "ZUNIONSTORE sums 2 ranks set",
    "XADD stream MAXLEN ~ 40 * n L",
    "XGROUP CREATE stream group 0 MKSTREAM",
    "XREADGROUP GROUP group R COUNT 2 STREAMS stream >",
    "XAUTOCLAIM stream group R 10 0 COUNT 1",
    "HSET hash N L",
    "SETBIT bits N 1",
    "PFADD visitors N",
    "GEOADD places R R N",
    "SORT all:list BY nosort GET * STORE sorted",
    "COPY ranks ranks DB R REPLACE",
    "MOVE union R",
    "PEXPIRE other R00",
];

#[test]
fn replicas_agree_on_every_type_and_a_script_that_strays_runs_once() {
    let mut taken = BTreeMap::<Branch, u64>::new();
    for seed in 0..8 {
        let mut stage = Stage::with(seed, |it| {
            it.settings.retention_bytes *= seed as usize % 2;
            (it.settings.checkpoint_bytes, it.settings.chunk_bytes) = (20_000, 1_000);
        });
        let (mut count, mut scripts) = (0, Vec::new());
        stage.storm(seed, |stage, random| {
            let node = *NODES.choose(random).unwrap();
            if random.random_bool(0.15) {
                let number = scripts.len();
                scripts
                    .push(stage.send(node, &format!("EVAL \"{ADD_TO_ALL}\" 1 all:list {number}")));
            }
            let mut word = |word| match word {
                "N" => count.to_string(),
                "L" => format!("{count:x<500}"),
                "R" | "R00" => word.replace('R', &(count % 7 + 1).to_string()),
                _ => String::from(word),
            };
            let commands = COMMANDS.choose_multiple(random, 4);
            let lines =
                commands.map(|it| it.split(' ').map(&mut word).collect::<Vec<_>>().join(" "));
            stage.send(node, &lines.collect::<Vec<_>>().join("\n"));
            count += 1;
        });
        let order = stage.list("all:list");
        for (number, script) in (0..).zip(&scripts) {
            let is_acknowledged = matches!(script.borrow().replies[..], [Value::Bulk(_)]);
            let times = order.iter().filter(|it| **it == number).count();
            assert!(times == 1 || times == 0 && !is_acknowledged, "seed {seed}: {number}");
        }
        for count in ["SCARD all:set", "ZCARD all:ranks", "XLEN all:stream", "HLEN all:hash"] {
            let expected = [Value::Integer(order.len() as i64)];
            assert_eq!(stage.call(GATEWAY, count).borrow().replies, expected, "seed {seed}");
        }
        assert!(order.len() > scripts.len() / 3, "seed {seed}");
        for branch in [Branch::Strayed, Branch::StateTransferred, Branch::CheckpointFinished] {
            *taken.entry(branch).or_default() += stage.script.took(branch);
        }
        for node in 0..3 {
            stage.script.kill(node);
        }
        for node in 0..3 {
            stage.script.start(node);
            stage.install_console(node);
        }
        [(0, 1), (0, 2), (1, 2)].into_iter().for_each(|(a, b)| stage.script.mend(a, b));
        stage.script.wait(5_000);
        assert_eq!(stage.list("all:list"), order, "seed {seed}");
        let store = |node| stage.script.0.world.protocol(NodeId(node)).unwrap().machine().inner();
        assert!((1..3).all(|node| store(node).totals() == store(0).totals()), "seed {seed}");
    }
    assert!(taken.values().all(|count| *count > 0), "{taken:?}");
}
