//! `RESTORE` takes or refuses any payload, and what it takes survives `DUMP` and `RESTORE`.

#![no_main]

use kcensus_codec::rdb::seal_payload;
use kcensus_codec::resp::Value;
use kcensus_engine::StateMachine;
use kcensus_engine::front::translate;
use kcensus_engine::store::{Shard, Store};

/// What `DUMP` gives of a restored payload, unless that is refused.
fn restore_and_dump(payload: &[u8]) -> Option<Vec<u8>> {
    let (mut store, mut shard, mut reply) = (Store::default(), Shard::default(), Vec::new());
    let restore = translate(&[&b"RESTORE"[..], b"key", b"0", payload], 0, 0).ok()?;
    store.apply(&mut shard, &restore.bytes, &mut reply);
    assert_eq!(reply, b"+OK\r\n");
    reply.clear();
    store.apply(&mut shard, &translate(&["DUMP", "key"], 0, 0).unwrap().bytes, &mut reply);
    let Ok(Some((Value::Bulk(dumped), _))) = Value::parse(&reply) else { panic!("it has no dump") };
    Some(dumped)
}

libfuzzer_sys::fuzz_target!(|value: &[u8]| {
    let mut payload = value.to_vec();
    seal_payload(&mut payload);
    if let Some(dumped) = restore_and_dump(&payload) {
        assert_eq!(restore_and_dump(&dumped), Some(dumped));
    }
});
