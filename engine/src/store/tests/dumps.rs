//! `DUMP` and `RESTORE`, on the codec's samples of every encoding.

use kcensus_codec::rdb::seal_payload;

use super::*;
use crate::store::reply::FRAME_BYTES;

/// What each holds, and its value without the footer. Those of Valkey's own encodings are left out.
fn samples() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    let lines = include_str!("../../../../codec/src/rdb/payloads.txt").lines();
    lines.filter(|line| !line.starts_with("Valkey")).map(|line| {
        let [_, holds, hex] = Vec::from_iter(line.split(" | ")).try_into().unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (holds, (0..hex.len() - 20).step_by(2).map(byte).collect())
    })
}

fn restore(mut value: Vec<u8>) -> Result<One, String> {
    seal_payload(&mut value);
    let mut one = One::default();
    let command = translate(&[&b"RESTORE"[..], b"k", b"0", &value], 0, NOW_MS)?.bytes;
    assert_eq!(one.apply(&command), Reply::Simple("OK".into()), "{}", hex(&value));
    Ok(one)
}

/// Without its footer.
fn dump(one: &mut One) -> Vec<u8> {
    let command = translate(&["DUMP", "k"], 0, NOW_MS).unwrap().bytes;
    let Reply::Bulk(payload) = one.apply(&command) else { panic!() };
    assert!(payload.len() + FRAME_BYTES <= Store::forecast(&one.shard, 0, &command).reply_bytes);
    payload[..payload.len() - 10].to_vec()
}

#[test]
fn every_encoding_is_restored_unless_it_has_what_the_store_has_not() {
    for (holds, value) in samples() {
        match restore(value) {
            Ok(mut one) => {
                let kind = holds.split(' ').next().unwrap().to_lowercase().replace("sorted", "z");
                assert_eq!(one.call(&["TYPE", "k"]), Reply::Simple(kind));
            }
            Err(error) if holds.contains("f=v@") => assert!(error.contains("fields that expire")),
            Err(error) => {
                assert!(holds.contains("@0x1") && error.contains("no consumer"), "{holds}: {error}")
            }
        }
    }
}

#[test]
fn what_is_restored_of_a_garbled_payload_survives_a_dump() {
    let (mut random, mut restored) = (StdRng::seed_from_u64(1), 0);
    for (_, mut value) in (0..600).flat_map(|_| samples()) {
        for _ in 0..random.random_range(0..3) {
            let place = random.random_range(0..value.len());
            value[place] = *[random.random(), value[place] ^ 1, 0, 1].choose(&mut random).unwrap();
        }
        let Ok(mut one) = restore(value) else { continue };
        let dumped = dump(&mut one);
        assert_eq!(dump(&mut restore(dumped.clone()).unwrap()), dumped);
        restored += 1;
    }
    assert!(restored > 5000, "{restored}");
}

#[test]
fn what_no_command_could_have_made_is_refused() {
    for value in [&b"\x01\0"[..], b"\x04\0", b"\x02\x02\x01a\x01a", b"\x04\x02\x01a\x01b\x01a\x01c"]
    {
        assert_eq!(restore(value.into()).err().unwrap(), "ERR Bad data format");
    }
    // Each element is 264 KiB, compressed to 3 KiB.
    let element = [&b"\xc3\x4c\x02\x80\0\x04\x20\x01\0x"[..], &b"\xe0\xff\0".repeat(1024)].concat();
    let list = |count: u8| [&[1, count][..], &element.repeat(count.into())].concat();
    assert_eq!(restore(list(30)).unwrap().call(&["LLEN", "k"]), Reply::Integer(30));
    assert!(restore(list(32)).err().unwrap().contains("8 MiB"));
}

#[test]
fn the_logged_form_of_a_restore_is_fixed() {
    let mut payload = b"\0\x01v".to_vec();
    seal_payload(&mut payload);
    let command = translate(&[&b"RESTORE"[..], b"k", b"5", &payload, b"ABSTTL"], 0, 0).unwrap();
    assert_eq!(hex(&command.bytes), "e904016b010500000300017600");
}

#[test]
fn groups_that_share_their_records_are_not_walked_again_and_again() {
    let mut one = One::default();
    one.call(&["XGROUP", "CREATE", "k", "g", "0", "MKSTREAM"]);
    let Value::Stream(stream) = one.shard.entries().next().unwrap().value else { panic!() };
    let (mut group, mut twin) = (Vec::new(), Vec::new());
    stream.group(b"g").unwrap().write(&mut group);
    (&b"\x01\0twin"[..], &group[..]).write(&mut twin);
    assert_eq!(one.call(&[&b"XRESTORE"[..], b"k", &twin]), Reply::Simple("OK".into()));
    for words in [&["DUMP", "k"][..], &["XINFO", "STREAM", "k", "FULL"]] {
        assert!(matches!(one.call(words), Reply::Error(text) if text.contains("do not agree")));
    }
}

#[test]
fn a_payload_is_given_up_once_it_passes_its_limit() {
    let mut one = One::default();
    for name in (0..1000).map(|number| number.to_string()) {
        one.call(&["XGROUP", "CREATE", "{k}stream", &name, "0", "MKSTREAM"]);
        one.call(&["RPUSH", "{k}list", &name]);
    }
    for entry in one.shard.entries() {
        let mut payload = Vec::new();
        let written = crate::store::types::interchange::write(entry.value, 100, &mut payload);
        assert_eq!((written, payload.len() / 100), (Err(REPLY_TOO_LARGE), 1));
    }
}
