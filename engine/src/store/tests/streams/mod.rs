//! Streams.

mod model;

use super::*;

/// A stream with two groups, whose entries have the ids from 1 to `count`.
fn filled(count: usize) -> One {
    let mut one = One::default();
    (1..=count).for_each(|id| _ = one.run(&format!("XADD s {id} temperature {id} unit C")));
    for command in [
        "XGROUP CREATE s g 0",
        "XGROUP CREATE s idle $ ENTRIESREAD 7",
        "XGROUP CREATECONSUMER s idle nobody",
        "XREADGROUP GROUP g a COUNT 250 STREAMS s >",
        "XREADGROUP GROUP g b STREAMS s >",
        "XCLAIM s g b 0 2 5 TIME 77 RETRYCOUNT 9",
        "XDEL s 3",
    ] {
        assert!(!matches!(one.run(command), Reply::Error(_)), "{command}");
    }
    one
}

/// The commands of a restore, for each part of a backup.
fn backup(one: &One, part_bytes: usize) -> Vec<Vec<Vec<u8>>> {
    let (saved, mut commands) = (one.saved(), Vec::new());
    let entry = Entry::read(&mut Shard::saved_entries(&saved).unwrap()).unwrap();
    for part in entry.divided(part_bytes) {
        assert!(part.value.is_well_formed());
        part.rebuild(&mut |words| commands.push(words.iter().map(|word| word.to_vec()).collect()));
    }
    commands
}

#[test]
fn logged_commands_and_their_meaning_are_fixed() {
    harness::check_pinned(include_str!("../../streams-v1.txt"), 320..352);
}

#[test]
fn damaged_bytes_are_refused_or_harmless() {
    harness::check_damaged(include_str!("../../streams-v1.txt"), 20_000);
}

#[test]
fn a_saved_stream_is_fixed() {
    let mut one = One::default();
    for command in [
        "XADD k 5-1 f a",
        "XADD k 6 f b",
        "XADD k 7 g c",
        "XGROUP CREATE k g 0",
        "XREADGROUP GROUP g c COUNT 1 STREAMS k >",
    ] {
        one.run(command);
    }
    let totals = one.store.totals();
    let saved = concat!(
        "0100016b0500059c010200000a03010700000003010258030100670701050101010101030201630102020302",
        "0a02016380a0f1c2b13401120401000000000000000500000000000000011001480501000001100280a0f1c2",
        "b134011205020000000000000005000000000000000108014005010000010012060000000000000000050000",
        "0000000000011a0388020700020166000104016101000401620200050163020167",
    );
    assert_eq!(
        (&*hex(&one.saved()), totals.bytes, totals.digest),
        (saved, 2351, 739292748057841948)
    );
}

#[test]
fn a_backup_brings_back_all_of_a_stream_whatever_is_repeated_or_comes_late() {
    for count in [5, 3000] {
        let (mut one, mut restored) = (filled(count), One::default());
        let mut commands = backup(&one, 100);
        assert!(commands.len() > 2);
        commands.extend(commands.clone());
        commands.shuffle(&mut StdRng::seed_from_u64(1));
        commands
            .iter()
            .for_each(|words| assert_eq!(restored.call(words), Reply::Simple("OK".into())));
        assert_eq!(restored.store.totals(), one.store.totals());
        for command in [
            "XINFO STREAM s FULL COUNT 0",
            "XGROUP CREATE s new 0",
            "XPENDING s new",
            "XTRIM s MAXLEN ~ 1",
        ] {
            assert_eq!(restored.run(command), one.run(command), "{command}");
        }
    }
}

#[test]
fn the_largest_entry_is_restored_and_a_larger_one_is_refused() {
    let (mut one, mut restored, value) =
        (filled(3000), One::default(), "x".repeat(MAX_VALUE_BYTES));
    let add = |bytes| ["XADD", "s", "*", "a", &value, "b", &value[..bytes]];
    assert!(translate(&add(3 << 20), 0, NOW_MS).unwrap_err().contains("7 MiB"));
    one.call(&add((3 << 20) - 20));
    backup(&one, 256 << 10).iter().for_each(|words| _ = restored.call(words));
    assert_eq!(restored.store.totals(), one.store.totals());
}

#[test]
fn parts_of_different_streams_do_no_harm() {
    let (mut random, mut one) = (StdRng::seed_from_u64(1), One::default());
    let mut other = One::default();
    (1..400).for_each(|id| _ = other.run(&format!("XADD s {}-1 f {}", id * 2, "x".repeat(id))));
    let parts = [backup(&filled(700), 1), backup(&filled(9), 1), backup(&other, 1)].concat();
    for _ in 0..3000 {
        one.call(parts.choose(&mut random).unwrap());
        let command = harness::random_command(
            FORMS,
            |form, random| word(form, random).replace("{t}s", "s"),
            &mut random,
        )
        .1;
        let (forecast, mut reply) = (Store::forecast(&one.shard, 0, &command), Vec::new());
        one.store.apply(&mut one.shard, &command, &mut reply);
        assert!(
            Reply::parse(&reply).unwrap().unwrap().1 == reply.len()
                && reply.len() <= forecast.reply_bytes
        );
    }
    one.reloaded(100);
}

#[test]
fn ids_never_run_backward() {
    let mut one = One::default();
    let ids = [9, 9, 5, 10].map(|now_ms| {
        one.apply(&translate(&["XADD", "s", "*", "f", "v"], 0, now_ms).unwrap().bytes)
    });
    assert_eq!(ids, ["9-0", "9-1", "9-2", "10-0"].map(|id| Reply::Bulk(id.into())));
}

#[test]
fn a_reader_that_is_far_behind_catches_up_a_reply_at_a_time() {
    let (mut one, value) = (One::default(), "x".repeat(MAX_VALUE_BYTES));
    (1..=9).for_each(|id| _ = one.run(&format!("XADD s {id} f {value}")));
    one.run("XGROUP CREATE s g 0");
    for pending in [7, 9] {
        one.run("XREADGROUP GROUP g c STREAMS s >");
        assert!(
            matches!(one.run("XPENDING s g"), Reply::Array(it) if it[0] == Reply::Integer(pending))
        );
    }
    let totals = one.store.totals();
    for command in [
        "XRANGE s - +",
        "XAUTOCLAIM s g d 0 0",
        "XCLAIM s g d 0 1 1 1 1 1 1 1 1",
        "XINFO STREAM s FULL",
    ] {
        assert_eq!(one.run(command), Reply::Error(REPLY_TOO_LARGE.into()), "{command}");
        assert_eq!(one.store.totals(), totals);
    }
}

#[test]
fn commands_that_find_nothing_to_do_write_nothing() {
    let mut one = filled(300);
    let saved = one.saved();
    for command in [
        "XREADGROUP GROUP g new STREAMS s >",
        "XACK s g 999",
        "XDEL s 3",
        "XTRIM s MAXLEN ~ 290",
        "XAUTOCLAIM s g new 9000000000000 4",
        "XGROUP CREATECONSUMER s g a",
    ] {
        one.run(command);
        assert!(one.saved() == saved, "{command}");
    }
}

#[test]
fn a_large_stream_is_compact_and_a_few_of_its_entries_are_forecast_as_few() {
    let mut one = filled(20_000);
    // That is with every entry pending.
    assert!(one.saved().len() < 30 * 20_000, "{}", one.saved().len());
    one.run("XGROUP DESTROY s g");
    assert!(one.saved().len() < 12 * 20_000, "{}", one.saved().len());
    for command in [
        "XRANGE s - + COUNT 9",
        "XRANGE s 777 777",
        "XREAD STREAMS s 19990",
        "XREADGROUP GROUP idle c COUNT 9 STREAMS s >",
    ] {
        let logged = translate(&Vec::from_iter(command.split(' ')), 0, NOW_MS).unwrap().bytes;
        assert!(Store::forecast(&one.shard, 0, &logged).reply_bytes < 16 << 10, "{command}");
    }
}

/// `S` is a stream, `G` a group, `C` a consumer, `V` a name or a value, `I` an id and `N` an integer.
const FORMS: &str = "XADD S I V V; XADD S 0-* f V; XADD S 0-* f V f V; XADD S MAXLEN 200 0-* f V; XLEN S; \
    XADD S MINID ~ I LIMIT N 0-* V V; XRANGE S I +; XREVRANGE S + I COUNT N; XDEL S I I; XTRIM S MAXLEN ~ N LIMIT N; \
    XREAD COUNT N STREAMS S S I I; XREAD STREAMS S $; XGROUP CREATE S G I MKSTREAM ENTRIESREAD N; XGROUP SETID S G I; \
    XGROUP DELCONSUMER S G C; XGROUP CREATECONSUMER S G C; XREADGROUP GROUP G C COUNT N STREAMS S S > >; \
    XREADGROUP GROUP G C STREAMS S >; XREADGROUP GROUP G C COUNT N STREAMS S I; XACK S G I I; XPENDING S G; \
    XPENDING S G IDLE N I + N; XPENDING S G - + N C; XCLAIM S G C N I I I FORCE RETRYCOUNT N IDLE N; \
    XAUTOCLAIM S G C N I COUNT N; XAUTOCLAIM S G C 0 I JUSTID; XINFO STREAM S; XINFO STREAM S FULL COUNT N; \
    XINFO GROUPS S; XINFO CONSUMERS S G; XINFO HELP; XGROUP HELP; XSETID S I ENTRIESADDED N; COPY S S REPLACE";

fn word(form: &str, random: &mut StdRng) -> String {
    let (number, is_rare) = (random.random_range(0..150), random.random_ratio(1, 150));
    let mut any = |words: &str| words.split(' ').choose(random).unwrap().to_owned();
    match form {
        "XLEN" if number < 30 => "DEL".into(),
        "S" => any("{t}s {t}s {t}s {t}s2"),
        "G" => any("g g idle"),
        "C" => any("a b c").repeat(1 + number / 140 * 3000),
        "I" if is_rare => any("18446744073709551615-18446744073709551615 18446744073709551615"),
        "I" => format!("0-{number}"),
        "N" => any("0 1 2 7 40 300 -1 9223372036854775807 -9223372036854775808"),
        "V" => "x".repeat([0, 1, 1, 9, 300, 5000][number % 6]),
        word => word.into(),
    }
}

#[test]
fn replies_do_not_depend_on_shapes_and_are_within_their_forecasts() {
    harness::check_random(FORMS, word, 5000);
}
