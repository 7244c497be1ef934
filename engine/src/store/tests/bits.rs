//! Parts of strings, bitmaps, HyperLogLogs and places.

use super::*;
use crate::store::subsequence::longest_common;

#[test]
fn logged_commands_and_their_meaning_are_fixed() {
    harness::check_pinned(include_str!("../bits-v1.txt"), 352..480);
}

#[test]
fn damaged_bytes_are_refused_or_harmless() {
    harness::check_damaged(include_str!("../bits-v1.txt"), 8000);
}

/// `K` is a string, `H` a HyperLogLog, `Z` a sorted set, `O` an offset, `T` a field's type, `N` an integer,
/// `D` a double and `V` a value.
const FORMS: &str = "SETRANGE K O V; SETBIT K O 1; GETBIT K O; GET K; DEL K; BITCOUNT K N N BIT; BITCOUNT K N N; \
    BITPOS K 0 N; BITPOS K 1 N N BIT; BITOP XOR K K K K; BITOP NOT K K; LCS K K; LCS K K IDX WITHMATCHLEN; \
    BITFIELD K SET T O N OVERFLOW SAT INCRBY T O N OVERFLOW FAIL SET T O N; BITFIELD_RO K GET T O; \
    PFADD H V V V V V V; PFADD H V; PFCOUNT H; PFCOUNT H H; PFMERGE H H; SETRANGE H 17 V; SETBIT H O 1; DEL H; GET H; \
    PFDEBUG DECODE H; PFDEBUG TODENSE H; GEOADD Z D D V D D V; ZADD Z D V; GEOPOS Z V V; GEOHASH Z V; GEODIST Z V V ft; \
    GEOSEARCH Z FROMLONLAT D D BYBOX D D km WITHCOORD WITHDIST WITHHASH; GEORADIUS Z D D D mi COUNT N ANY DESC; \
    GEORADIUSBYMEMBER Z V D km STOREDIST Z; GEOSEARCHSTORE Z Z FROMMEMBER V BYRADIUS D m";

fn word(form: &str, random: &mut StdRng) -> String {
    let number = random.random_range(0..40);
    let mut any = |words: &str| words.split(' ').choose(random).unwrap().to_owned();
    match form {
        "K" | "H" | "Z" => any("{t}?1 {t}?1 {t}?1 {t}?2 {t}?2 {t}any").replace('?', form),
        "O" => any("0 1 7 61 130 140 4095 4096 9000 32767 4294967295"),
        "T" => any("u1 i1 u8 i13 u63 i64"),
        "N" => any("0 1 2 9 4096 -1 -9 9223372036854775807 -9223372036854775808"),
        "D" => any("0 1 -3.3 85.05112878 -85 180 -180 5e-324 9000 1e308 inf -inf"),
        "V" => "x".repeat([0, 0, 0, 300][number % 4]) + &number.to_string(),
        word => word.into(),
    }
}

#[test]
fn replies_do_not_depend_on_shapes_and_are_within_their_forecasts() {
    harness::check_random(FORMS, word, 3000);
}

#[test]
fn a_bit_of_the_longest_string_is_set_in_place_and_none_beyond_it() {
    let mut one = One::default();
    let address = |one: &One| match one.shard.entries().next().unwrap().value {
        Value::String(bytes) => bytes.as_ptr(),
        _ => unreachable!(),
    };
    one.run("SETBIT k 33554431 1");
    let before = address(&one);
    one.run("SETBIT k 99999 1");
    assert_eq!((address(&one), one.run("BITCOUNT k")), (before, Reply::Integer(2)));
    for command in
        ["SETBIT k 33554432 0", "BITFIELD k SET u1 0 1 SET u2 33554431 0", "SETRANGE k 4194303 ab"]
    {
        assert_eq!(one.run(command), Reply::Error(error::VALUE_TOO_LARGE.into()), "{command}");
    }
    assert_eq!(one.reloaded(1 << 20).run("BITPOS k 1"), Reply::Integer(99999));
}

#[test]
fn a_common_subsequence_is_as_long_as_by_the_plain_method() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..300 {
        let [one, other] = [(); 2].map(|()| {
            Vec::from_iter((0..random.random_range(0..200)).map(|_| random.random_range(0..4u8)))
        });
        let mut row = vec![0; other.len() + 1];
        for byte in &one {
            let above = row.clone();
            for (at, own) in other.iter().enumerate() {
                row[at + 1] = if own == byte { above[at] + 1 } else { row[at].max(above[at + 1]) };
            }
        }
        let runs = longest_common(&one, &other).unwrap();
        assert_eq!(runs.iter().map(|run| run.length).sum::<usize>(), row[other.len()]);
        assert!(
            runs.iter()
                .all(|it| one[it.starts[0]..][..it.length] == other[it.starts[1]..][..it.length])
        );
        assert!(runs.is_sorted_by(|late, it| {
            (0..2).all(|side| it.starts[side] + it.length <= late.starts[side])
        }));
    }
    assert!(longest_common(&[0; 11_585], &[0; 11_585]).is_ok());
    assert!(longest_common(&[0; 11_586], &[0; 11_586]).is_err());
}

/// The counts and the hashes are of what redis-server 7.0.15 has after the same commands.
#[test]
fn a_hyperloglog_has_the_bytes_and_the_count_of_redis() {
    let (mut one, mut added) = (One::default(), 0);
    for (elements, count, sha1) in [
        (9, 9, "6c09cbde8ea676cc3f644db5ce387461a913860e"),
        (1500, 1517, "bbf7db807f46c47f977d16b483e56e15cc803995"),
        (100000, 100116, "c2dcf23629403606fc180f46561c3bae641cf22c"),
    ] {
        one.run(&format!(
            "PFADD h{}",
            String::from_iter((added..elements).map(|it| format!(" element{it}")))
        ));
        added = elements;
        let string = one.run("GET h");
        let digest = ring::digest::digest(
            &ring::digest::SHA1_FOR_LEGACY_USE_ONLY,
            string.as_bytes().unwrap(),
        );
        assert_eq!((one.run("PFCOUNT h"), &*hex(digest.as_ref())), (Reply::Integer(count), sha1));
    }
}

/// Logs are replayed by later releases, so not even an update of `libm` may move a distance.
#[test]
fn distances_are_fixed_to_the_bit() {
    let mut one = One::default();
    for place in 0..500 {
        one.run(&format!("GEOADD z {} {} {place}", place * 37 % 359 - 179, place * 11 % 169 - 84));
    }
    assert_eq!(one.run("GEORADIUS z 2.35 48.85 30000 km STOREDIST z"), Reply::Integer(500));
    assert_eq!(one.store.totals().digest, 9712251853235122095);
}
