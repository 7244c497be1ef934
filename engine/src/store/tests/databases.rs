//! Databases in a shard, the hidden one, and changes that are undone.

use super::*;
use crate::front::translate_stamped;
use crate::store::state::Editor;

fn logged(database: u64, words: &[&str]) -> Vec<u8> {
    let stamp =
        Stamp { now_ms: NOW_MS, database: Database::new(database).unwrap(), ..Stamp::default() };
    translate_stamped(words, 0, stamp).unwrap().bytes
}

/// A store with everything lent.
#[derive(Clone, Default)]
struct Whole {
    store: Store,
    shards: BTreeMap<ShardId, Shard>,
}

impl Whole {
    fn edit(&mut self, edit: impl FnOnce(&mut Editor<'_>)) {
        let mut holdings = Holdings::new(std::iter::empty(), Some(0));
        let scope = ScopeMut::Roaming(&mut holdings, Some(&mut self.shards));
        edit(&mut self.store.editor(scope, Mode::Plain, Stamp::default()));
        self.shards.retain(|_, _| !holdings.has_cleared());
        self.shards.extend(holdings.into_shards());
    }

    /// What a replica that loads it has, which must be what it has itself.
    fn contents(&self) -> Vec<String> {
        let mut loader = Store::default();
        for shard in self.shards.values() {
            let mut saved = Vec::new();
            shard.save(&mut saved);
            loader.load(&mut Shard::default(), &saved).unwrap();
        }
        assert_eq!(
            (loader.totals(), &loader.ledger.hidden),
            (self.store.totals(), &self.store.ledger.hidden)
        );
        let entries = self.shards.values().flat_map(Shard::entries);
        let mut names = Vec::from_iter(
            entries.map(|it| format!("{}:{}", it.database.number(), it.key.escape_ascii())),
        );
        names.sort();
        names
    }
}

#[test]
fn the_stored_forms_of_databases_are_fixed() {
    let mut one = One::default();
    let commands = [logged(15, &["SET", "k", "v"]), logged(15, &["COPY", "k", "k", "DB", "0"])];
    assert_eq!(
        commands.each_ref().map(|it| hex(it)),
        ["02016b017600000080c0e285e3e88080f001", "e404016b016b01000080c0e285e3e88080f001"]
    );
    commands.iter().for_each(|command| _ = one.apply(command));
    assert_eq!(hex(&one.saved()), "0100016b0200000176016b01008f000176");
    assert_eq!(one.apply(&logged(15, &["WATCH", "k"])), Reply::Bulk(b"\x01k\x00\x02\x1f".into()));
    let (mut roaming, mut shards) = (vec![7], vec![ShardId::new(300)]);
    let_roam(&mut roaming, &mut shards);
    assert_eq!(hex(&roaming), "00ac0207");
    assert_eq!(hex(&logged(0, &["FLUSHDB"])), "e10480c0e285e368");
    assert_eq!(hex(&logged(0, &["SWAPDB", "1", "2"])), "e204010280c0e285e368");
    assert_eq!(one.apply(b"\xe0\x04\x03\0"), Reply::Simple("OK".into()), "SELECT");
    let mut scans = Vec::new();
    [Scan::KeyCount, Scan::Keys { pattern: b"*" }, Scan::Random { seed: 9 }]
        .into_iter()
        .for_each(|scan| scan.log(Stamp::default(), &mut scans));
    assert_eq!(hex(&scans), "e5040100e50404012a00e504060900");
}

#[test]
fn a_shard_of_several_databases_is_saved_alike_in_pieces_and_loaded_alike() {
    let (mut one, mut random) = (One::default(), StdRng::seed_from_u64(1));
    for _ in 0..1500 {
        let [key, other] = [0, 0].map(|_| format!("{{t}}{}", random.random_range(0..7)));
        let (to, value) =
            (random.random_range(0..4).to_string(), "x".repeat(random.random_range(0..900)));
        let forms: [&[&str]; 5] = [
            &["SET", &key, &value],
            &["APPEND", &key, &value],
            &["DEL", &key, &other],
            &["MOVE", &key, &to],
            &["COPY", &key, &other, "DB", &to, "REPLACE"],
        ];
        one.apply(&logged(random.random_range(0..4), forms.choose(&mut random).unwrap()));
        let (mut pieces, mut cursor, mut loader) = (Vec::new(), Vec::new(), One::default());
        while !one.shard.save_piece(&mut cursor, 300, &mut pieces) {}
        assert!(pieces == one.saved());
        loader.load(&pieces).unwrap();
        assert_eq!(
            (loader.shard.digest(), loader.store.totals()),
            (one.shard.digest(), one.store.totals())
        );
        assert!(Database::all().all(|it| loader.store.counts(it) == one.store.counts(it)));
    }
}

#[test]
fn the_hidden_database_outlives_flushes_and_counts_in_no_count() {
    let mut whole = Whole::default();
    whole.edit(|editor| {
        ["s:1", "s:2", "t"]
            .iter()
            .for_each(|name| editor.set_hidden(name.as_bytes(), Some(b"v")).unwrap());
        editor.set_string(b"t", b"key", None).unwrap();
    });
    assert_eq!(whole.store.totals().keys, 1);
    whole.edit(|editor| editor.clear_database().and_then(|()| editor.clear()).unwrap());
    whole.edit(|editor| {
        editor.set_hidden(b"s:1", None).unwrap();
        assert_eq!(Vec::from_iter(editor.view().hidden_under(b"s:")), [(&b"s:2"[..], &b"v"[..])]);
    });
    assert_eq!(whole.contents(), ["16:s:2", "16:t"]);
}

#[test]
fn undoing_takes_back_all_that_came_after_its_mark() {
    let set =
        |editor: &mut Editor<'_>, key: &str| editor.set_string(key.as_bytes(), b"v", None).unwrap();
    let mut start = Whole::default();
    start.edit(|editor| ["a", "b", "c"].iter().for_each(|key| set(editor, key)));
    let wreck = |editor: &mut Editor<'_>| {
        let mark = editor.mark().unwrap();
        editor.remove(b"a");
        editor.swap_databases(Database::FIRST, Database::new(1).unwrap()).unwrap();
        editor.set_hidden(b"h", Some(b"v")).and_then(|()| editor.clear()).unwrap();
        ["b", "e"].iter().for_each(|key| set(editor, key));
        editor.undo(mark);
    };
    for (clears, keeps, expected) in [
        (false, true, "0:a 0:b 0:c 0:d 0:f"),
        (true, true, "0:d 0:f"),
        (false, false, "0:a 0:b 0:c"),
        (true, false, "0:a 0:b 0:c"),
    ] {
        let mut whole = start.clone();
        whole.edit(|editor| {
            let outer = editor.mark().unwrap();
            clears.then(|| editor.clear().unwrap());
            set(editor, "d");
            wreck(editor);
            set(editor, "f");
            if keeps { editor.keep(outer) } else { editor.undo(outer) }
        });
        assert_eq!(whole.contents().join(" "), expected);
    }
}

#[test]
fn time_does_not_run_backward_for_the_scripts_that_write_a_key() {
    let time = "local t = redis.call('time')";
    let write = "redis.call('incr', KEYS[1])";
    for body in [format!("{time} {write}"), format!("{write} {time}")] {
        let (mut whole, script) = (Whole::default(), format!("{body} return t[1] + 0"));
        let mut run = |key: &str, seconds: u64| {
            let command = translate(&["EVAL", &script, "1", key], 0, seconds * 1000).unwrap();
            let take = |id: &ShardId| (*id, whole.shards.remove(id).unwrap_or_default());
            let (mut named, mut reply) =
                (Vec::from_iter(command.shards.iter().map(take)), Vec::new());
            whole.store.apply_anywhere(&mut named, &mut whole.shards, &command.bytes, &mut reply);
            whole.shards.extend(named);
            String::from_utf8(reply).unwrap()
        };
        let times = [run("a", 50), run("a", 40), run("b", 40), run("a", 60), run("a", 55)];
        assert_eq!(times.concat(), ":50\r\n:50\r\n:40\r\n:60\r\n:60\r\n");
    }
}
