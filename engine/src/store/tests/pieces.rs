//! Large shards are shared, and saved a piece at a time.

use super::*;

/// The pieces of a shard, with `between` run after each.
fn pieces(shard: &Shard, bytes: usize, mut between: impl FnMut()) -> Vec<Vec<u8>> {
    let (mut cursor, mut pieces) = (Vec::new(), Vec::new());
    loop {
        let mut out = b"earlier".to_vec();
        let is_last = Store::default().save_piece(shard, &mut cursor, bytes, &mut out);
        pieces.push(out.split_off(b"earlier".len()));
        if is_last {
            return pieces;
        }
        between();
    }
}

#[test]
fn a_shared_copy_s_pieces_are_what_the_shard_held_whatever_it_does_meanwhile() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut model, mut one) = (Model::default(), One::default());
    (0..3000).for_each(|_| _ = one.call(&model.change(&mut random, 40)));
    (0..600).for_each(|field| _ = one.call(&["HSET", "{t}wide", &"f".repeat(field), ""]));
    for bytes in [0, 7, 100, 4096, usize::MAX] {
        let (saved, copy) = (one.saved(), Store::share(&one.shard).unwrap());
        let mut changes = 0..500;
        let pieces = pieces(&copy, bytes, || {
            changes.next().inspect(|_| _ = one.call(&model.change(&mut random, 40)));
        });
        assert!(pieces.concat() == saved, "{bytes}");
        assert!(pieces.iter().all(|piece| piece.len() <= bytes.saturating_add(650)), "{bytes}");
        assert!(pieces.iter().rev().skip(1).all(|piece| piece.len() >= bytes), "{bytes}");
    }
}

#[test]
fn a_small_shard_is_not_shared_and_is_one_piece() {
    let mut one = One::default();
    assert!(Store::is_blank(&one.shard));
    for command in [&["SET", "{t}a", "1"][..], &["HSET", "{t}h", "f", "1"]] {
        one.call(command);
        assert!(Store::share(&one.shard).is_none() && !Store::is_blank(&one.shard));
        assert_eq!(pieces(&one.shard, 1, || {}), [one.saved()]);
    }
    one.call(&["DEL", "{t}a", "{t}h"]);
    assert!(Store::is_blank(&one.shard));
}

#[test]
fn a_hash_may_outgrow_any_reply_and_is_saved_in_small_pieces() {
    let (mut one, value) = (One::default(), "x".repeat(MAX_VALUE_BYTES));
    for field in 0..12 {
        assert_eq!(one.call(&["HSET", "h", &field.to_string(), &value]), Reply::Integer(1));
    }
    assert_eq!(one.call(&["HGETALL", "h"]), Reply::Error(REPLY_TOO_LARGE.into()));
    let Reply::Array(page) = one.call(&["HSCAN", "h", "0"]) else { panic!() };
    assert!(matches!(&page[1], Reply::Array(strings) if strings.len() == 2));

    let copy = Store::share(&one.shard).unwrap();
    let address = |shard: &Shard| match shard.get(Database::FIRST.name(b"h")).unwrap().value {
        Value::Hash(fields) => fields.get(b"3").unwrap().as_ptr(),
        _ => unreachable!(),
    };
    let totals = one.store.totals();
    one.call(&["HDEL", "h", "0"]);
    assert_eq!(address(&copy), address(&one.shard), "no value is copied");
    let pieces = pieces(&copy, 64 << 10, || {});
    assert!(pieces.iter().all(|piece| piece.len() < 65 << 10));
    let mut loader = One::default();
    loader.load(&pieces.concat()).unwrap();
    assert_eq!(loader.store.totals(), totals);
}
