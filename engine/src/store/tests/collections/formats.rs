//! The stored forms of collections and of their commands.

use super::*;

const PINNED: &str = include_str!("../../collections-v1.txt");

#[test]
fn logged_commands_and_their_meaning_are_fixed() {
    harness::check_pinned(PINNED, 160..320);
}

#[test]
fn saved_values_are_fixed() {
    for (command, saved, bytes) in [
        ("RPUSH k a bc", "0100016b0100020f0002ca69acf322036fa70161026263", 102),
        (
            "SADD k a 7 -1",
            "0100016b0100031d00039315e8558677a155063fffffff2d3105400000073705e6c632b661",
            132,
        ),
        (
            "ZADD k 1.5 a -inf b",
            "0100016b0100041e00027eead1c2261ac08609000fffffffffffff6209bff800000000000061",
            169,
        ),
    ] {
        let mut one = One::default();
        one.run(command);
        assert_eq!((&*hex(&one.saved()), one.store.totals().bytes), (saved, bytes));
    }
}

#[test]
fn damaged_bytes_are_refused_or_harmless() {
    harness::check_damaged(PINNED, 20_000);
}
