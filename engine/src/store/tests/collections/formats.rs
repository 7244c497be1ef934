//! The stored forms of collections and of their commands.

use super::*;

/// Each line is a command, its logged bytes and its reply. Lines are added and never changed.
fn golden() -> impl Iterator<Item = (Vec<u8>, &'static str, &'static str)> {
    include_str!("../../collections-v1.txt").lines().map(|line| {
        let (command, pinned) = line.split_once(" = ").unwrap();
        (translate(&Vec::from_iter(command.split(' ')), 0, NOW_MS).unwrap().bytes, command, pinned)
    })
}

#[test]
fn logged_commands_and_their_meaning_are_fixed() {
    let (mut one, mut heads) = (One::default(), Vec::new());
    for (bytes, command, pinned) in golden() {
        let mut reply = Vec::new();
        one.store.apply(&mut one.shard, &bytes, &mut reply);
        let reply = String::from_utf8(reply).unwrap().replace("\r\n", " ");
        assert_eq!(format!("{} {}", hex(&bytes), reply.trim_end()), pinned, "{command}");
        heads.push(u64::read(&mut roaming::split(&bytes).map_or(&bytes[..], |it| it.1)).unwrap());
    }
    let ops = GROUPS.iter().flat_map(|group| group.1).filter(|op| (160..320).contains(&op.head));
    assert_eq!(ops.map(|op| op.head).find(|head| !heads.contains(head)), None);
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
    let (mut one, mut random) = (One::default(), StdRng::seed_from_u64(1));
    for (command, ..) in Vec::from_iter(golden()).iter().cycle().take(20_000) {
        one.apply(command);
        one.store.apply(&mut one.shard, &damage(command.clone(), &mut random), &mut Vec::new());
        let mut loader = one.reloaded(100);
        if loader.load(&damage(one.saved(), &mut random)).is_ok() {
            loader.apply(command);
        }
        if random.random_ratio(1, 200) {
            one = One::default();
        }
    }
}
