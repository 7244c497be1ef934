//! What format 1 stored replays as it did.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::random::Commands;
use super::*;

/// A hash of every command, reply and saved state along the way.
fn replay(keys: u64) -> u64 {
    let (mut commands, mut store, mut shard) =
        (Commands::new(keys), Store::default(), Shard::default());
    (0..5000).fold(0, |hash, _| {
        let command = commands.next();
        let mut bytes = command.clone();
        store.apply_format_1(&mut shard, &command, &mut bytes);
        store.save(&shard, &mut bytes);
        xxh3_64_with_seed(&bytes, hash ^ store.totals().digest)
    })
}

#[test]
fn random_commands_are_logged_and_applied_as_in_the_first_release() {
    let released = [15172899165004161702, 3606707493945558630, 13518994176328224298];
    assert_eq!([1, 3, 30].map(replay), released);
}

#[test]
fn a_read_over_the_limit_still_uses_up_its_transaction_s_reply() {
    let mut one = One::default();
    one.call(&["SET", "k", &"x".repeat(MAX_VALUE_BYTES)]);
    let get_nine = [&b"\x05\x12"[..], &b"\x01k".repeat(9)].concat();
    let ops = [&[20], &get_nine[..], b"\x03\x07\x01k"].concat();
    let too_large = Reply::Error(REPLY_TOO_LARGE.into());
    let replies = one.apply(&[b"\x61\x00\x19", &ops[..], b"\x00"].concat());
    assert!(replies == Reply::Array(vec![too_large; 2]));
    assert_eq!(one.store.totals().keys, 1);
}

#[test]
fn a_head_holds_an_id_and_a_version() {
    let logged = |id, version| {
        let mut bytes = Vec::new();
        (op::head(id, version), &b"k"[..], Stamp::default()).write(&mut bytes);
        bytes
    };
    assert_eq!([logged(4, 1), logged(4, 2)].map(|it| hex(&it)), ["04016b00", "8408016b00"]);
    assert_eq!(One::default().apply(&logged(4, 1)), Reply::Null);
    assert_eq!(One::default().apply(&logged(4, 2)), Reply::Error(MALFORMED.into()));
}
