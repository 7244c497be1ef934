//! The stored forms of what publishes, and of the setting for keyspace events.

use std::collections::BTreeMap;

use super::*;

#[test]
fn they_are_fixed() {
    let logged = |words: &[&str]| hex(&translate(words, 0, NOW_MS).unwrap().bytes);
    assert_eq!(logged(&["PUBLISH", "c", "m"]), "a0040163016d000080c0e285e368");
    assert_eq!(logged(&["SPUBLISH", "c", "m"]), "a0040163016d010080c0e285e368");
    let mut one = One::default();
    assert_eq!(one.apply(b"\xa0\x04\x01c\x01m\x00\x07\x00"), Reply::Integer(7));
    one.call(&["XADD", "s", "3-4", "f", "v"]);
    assert_eq!(one.apply(b"\xa3\x04\x02\x01s\x00"), Reply::Array(vec![Reply::Bulk("3-4".into())]));

    let (mut set, mut get, mut saved) = Default::default();
    Notifications::parse(b"Eglx").unwrap().log_set(Stamp::default(), &mut set);
    Notifications::log_get(b"", Stamp::default(), &mut get);
    assert_eq!([hex(&set), hex(&get)], ["a104c52000", "a2040000"]);
    let mut shards = Vec::new();
    one.store.apply_anywhere(&mut shards, &mut BTreeMap::new(), &set, &mut Vec::new());
    assert_eq!(one.apply(&get), Reply::Bulk("glxE".into()));
    one.store.save(&shards[0].1, &mut saved);
    assert!(hex(&saved).ends_with("02c520"), "{}", hex(&saved));
    assert!(saved.escape_ascii().to_string().contains("config:notify-keyspace-events"));
}
