//! Random commands with extreme operands, on a replica that applies them all and on one that keeps loading.

use super::*;

/// `L`, `S`, `Z` and `H` are keys that mostly have that type, `V` is an item, `N` an integer, `D` a score and
/// `E` an edge between members.
const FORMS: &str = "LPUSH L V V V; RPUSH L V V V V V V; RPUSHX L V; LINSERT L BEFORE V V; LSET L N V; LREM L N V; \
    LINDEX L N; LRANGE L N N; LPOS L V RANK N COUNT N MAXLEN N; LPOP L; RPOP L N; BLPOP L L 0; LTRIM L 1 N; \
    LMPOP 2 L L LEFT COUNT N; LMOVE L L LEFT RIGHT; RPOPLPUSH L L; COPY L L REPLACE; SADD S V V V V V V; \
    SREM S V V; SMOVE S S V; SPOP S; SPOP S N; SRANDMEMBER S N; SMISMEMBER S V V; SMEMBERS S; SUNION S S; \
    SSCAN S N COUNT N; SINTER S S; SDIFF S S S; SUNIONSTORE S S S; SDIFFSTORE S S S; SINTERCARD 2 S S LIMIT N; \
    ZADD Z D V D V D V D V D V; ZADD Z GT CH D V; ZINCRBY Z D V; ZREM Z V; ZMSCORE Z V V; ZREVRANK Z V WITHSCORE; \
    ZRANDMEMBER Z N WITHSCORES; ZSCAN Z N COUNT N; ZPOPMIN Z N; BZPOPMAX Z Z 0; ZMPOP 2 Z Z MAX COUNT N; \
    ZRANGE Z N N REV WITHSCORES; ZRANGEBYSCORE Z D D WITHSCORES; ZREVRANGEBYSCORE Z D D LIMIT N N; \
    ZRANGEBYLEX Z E E LIMIT N N; ZRANGESTORE Z Z N N; ZREMRANGEBYLEX Z E E; ZREMRANGEBYRANK Z N N; \
    ZUNION 2 Z S WEIGHTS D D WITHSCORES; ZINTER 2 Z Z AGGREGATE MIN WITHSCORES; ZDIFF 2 S Z WITHSCORES; \
    ZUNIONSTORE Z 3 Z Z S; HSET H V V V V; HDEL H V; HRANDFIELD H N WITHVALUES; SORT L ALPHA LIMIT N N; \
    SORT S BY nosort LIMIT N N; SORT Z BY nosort DESC LIMIT N N STORE L; SORT_RO S ALPHA GET # GET #";

fn word(form: &str, random: &mut StdRng) -> String {
    let mut any = |words: &str| words.split(' ').choose(random).unwrap().to_owned();
    match form {
        "L" | "S" | "Z" | "H" => any("{t}?1 {t}?1 {t}?1 {t}?2 {t}?2 {t}any").replace('?', form),
        "N" => any(
            "0 1 1 2 3 7 40 -1 -1 -2 -9 9223372036854775807 -9223372036854775807 -9223372036854775808",
        ),
        "D" => any("0 -0 1 2 3 -1.1 -2.2250738585072014e-308 1e308 inf -inf"),
        "E" => any("- + [1 (5 [x (xxxxxxxxxx"),
        "V" => {
            let number = random.random_range(0..200);
            "x".repeat([0, 0, 0, 9, 300, 2000][number % 6]) + &number.to_string()
        }
        word => word.into(),
    }
}

#[test]
fn replies_do_not_depend_on_shapes_and_are_within_their_forecasts() {
    harness::check_random(FORMS, word, 5000);
}

#[test]
fn a_few_items_of_a_large_value_are_forecast_as_few() {
    let mut one = One::default();
    ["RPUSH {t}l", "SADD {t}s", "ZADD {t}z", "HSET {t}h"]
        .iter()
        .for_each(|add| one.fill(add, "", 5000));
    for command in [
        "LPOP {t}l",
        "BLMOVE {t}l {t}m LEFT LEFT 0",
        "LRANGE {t}l -3 -1",
        "SPOP {t}s 3",
        "ZPOPMIN {t}z",
        "ZRANGEBYSCORE {t}z 7 9",
        "ZRANGEBYSCORE {t}z -inf +inf LIMIT 0 3",
        "HRANDFIELD {t}h -3",
    ] {
        let logged = translate(&Vec::from_iter(command.split(' ')), 0, NOW_MS).unwrap().bytes;
        assert!(Store::forecast(&one.shard, 0, &logged).reply_bytes < 4096, "{command}");
    }
}
