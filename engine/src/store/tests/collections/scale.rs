//! What commands cost as a value grows.

use std::time::{Duration, Instant};

use super::*;

const TURNS: usize = 2000;

/// How to fill a value, and rounds of commands that leave it as large. `#` is a number below its size.
const ROUNDS: [(&str, &[&str]); 4] = [
    ("RPUSH k", &["LPUSH k a; LPOP k", "RPUSH k a; RPOP k", "LSET k # a", "LRANGE k # #"]),
    (
        "SADD k",
        &["SADD k new#; SREM k new#", "SISMEMBER k item#", "SRANDMEMBER k", "SSCAN k # COUNT 5"],
    ),
    (
        "ZADD k",
        &[
            "ZADD k # new#; ZREM k new#",
            "ZINCRBY k 9 item#",
            "ZRANK k item#",
            "ZCOUNT k # +inf",
            "ZLEXCOUNT k [# +",
        ],
    ),
    ("HSET k", &["HSET k new# 1; HDEL k new#", "HGET k #", "HRANDFIELD k"]),
];

/// The time of one command.
fn cost(one: &mut One, round: &str, size: usize) -> Duration {
    let (mut random, mut commands, mut reply) = (StdRng::seed_from_u64(1), Vec::new(), Vec::new());
    for _ in 0..TURNS {
        for command in round.replace('#', &random.random_range(0..size).to_string()).split("; ") {
            commands.push(translate(&Vec::from_iter(command.split(' ')), 0, NOW_MS).unwrap().bytes);
        }
    }
    // A view holds the old value meanwhile.
    let (start, _view) = (Instant::now(), Store::share(&one.shard));
    for command in &commands {
        reply.clear();
        one.store.apply(&mut one.shard, command, &mut reply);
    }
    start.elapsed() / commands.len() as u32
}

#[test]
#[ignore = "it measures time"]
fn a_million_items_cost_a_command_little_more_than_a_thousand() {
    for (add, rounds) in ROUNDS {
        let mut values = [50, 1000, 1_000_000].map(|size| (One::default(), size));
        values.iter_mut().for_each(|(one, size)| one.fill(add, "item", *size));
        for round in rounds {
            let costs = values.each_mut().map(|(one, size)| cost(one, round, *size));
            println!("{round:30}{costs:>10.1?}");
            assert!(costs[2] < 20 * costs[1], "{round}");
        }
    }
}

#[test]
fn trimming_short_items_does_not_copy_a_long_one_that_stays() {
    let long = "x".repeat(1 << 20);
    let address = |one: &One| match one.shard.entries().next().unwrap().value {
        Value::List(list) => list.get(0).unwrap().as_ptr(),
        Value::SortedSet(set) => set.iter().next().unwrap().1.as_ptr(),
        _ => unreachable!(),
    };
    for (add, trim) in [
        (format!("RPUSH k {long} a b c d"), "LTRIM k 0 0"),
        (format!("ZADD k 0 {long} 1 a 2 b 3 c 4 d"), "ZREMRANGEBYRANK k 1 -1"),
    ] {
        let mut one = One::default();
        one.run(&add);
        let before = (address(&one), one.store.totals().bytes);
        one.run(trim);
        assert!(address(&one) == before.0 && one.store.totals().bytes < before.1, "{trim}");
    }
}
