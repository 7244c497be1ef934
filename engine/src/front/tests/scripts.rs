//! Scripts and functions, where they differ from Redis's or meet the cluster.

use std::thread;

use super::*;

const LIBRARY: &str = "#!lua name=counters
    local calls = 0
    redis.register_function('bump', function(keys) calls = calls + 1 return {calls, redis.call('incr', keys[1])} end)
    redis.register_function{function_name = 'Peek', flags = {'no-writes'},
        callback = function(keys) return redis.call('get', keys[1]) end}";

impl Rig {
    /// A reply in short, and whether its command needed everything to be lent.
    fn lends(&mut self, words: &[&str]) -> (String, bool) {
        let before = self.solo.strays;
        (show(&self.call(words)), self.solo.strays > before)
    }

    fn load_script(&mut self, source: &str) -> String {
        show(&self.call(&["SCRIPT", "LOAD", source]))
    }

    fn saved(&self) -> Vec<(ShardId, Vec<u8>)> {
        let save = |(id, shard): (&ShardId, &Shard)| {
            let mut saved = Vec::new();
            self.solo.store.save(shard, &mut saved);
            (*id, saved)
        };
        let blank = save((&ShardId::default(), &Shard::default())).1;
        self.solo.shards.iter().map(save).filter(|it| it.1 != blank).collect()
    }

    /// A node that has copied these shards.
    fn loaded(saved: &[(ShardId, Vec<u8>)]) -> Self {
        let mut rig = Self::new();
        for (id, bytes) in saved {
            rig.solo.store.load(rig.solo.shards.entry(*id).or_default(), bytes).unwrap();
        }
        rig
    }
}

#[test]
fn only_a_new_script_or_an_undeclared_key_needs_everything() {
    let mut rig = Rig::new();
    let source = "return redis.call('incr', KEYS[1]) + redis.call('incr', ARGV[1])";
    let digest = "f6a25c64e0c716e857fad2327c539ac1093b97cd";
    assert_eq!(rig.lends(&["EVALSHA", digest, "1", "a", "a"]), ("NOSCRIPT".into(), false));
    assert_eq!(rig.lends(&["EVAL", source, "1", "a", "a"]), ("3".into(), true));
    assert_eq!(rig.lends(&["EVAL", source, "1", "a", "a"]), ("7".into(), false));
    assert_eq!(rig.lends(&["EVALSHA", digest, "1", "a", "{a}b"]), ("6".into(), false));
    assert_eq!(rig.lends(&["EVALSHA", digest, "1", "a", "b"]), ("7".into(), true));
    rig.check("MGET a {a}b b", "[6 1 1]");
    assert_eq!(rig.lends(&["SCRIPT", "LOAD", source]), (digest.into(), true));
    assert_eq!(rig.lends(&["SCRIPT", "LOAD", source]), (digest.into(), false));
    assert_eq!(rig.lends(&["SCRIPT", "LOAD", "not Lua"]), ("ERR".into(), false));
    assert_eq!(rig.lends(&["FUNCTION", "FLUSH"]), ("OK".into(), false));
    assert_eq!(rig.lends(&["FUNCTION", "LOAD", LIBRARY]), ("counters".into(), true));
    assert_eq!(rig.lends(&["FUNCTION", "LOAD", "REPLACE", LIBRARY]), ("counters".into(), false));
    assert_eq!(rig.lends(&["FCALL", "bump", "1", "a"]), ("[1 7]".into(), false));
}

#[test]
fn a_transaction_strays_as_a_whole() {
    let mut rig = Rig::new();
    let digest = rig.load_script("redis.call('select', 1) return redis.call('incr', 'far')");
    rig.check(
        &format!("MULTI; INCR a; EVALSHA {digest} 0; INCR a; EXEC; GET far; SELECT 1; GET far"),
        "OK; QUEUED; QUEUED; QUEUED; [1 1 2]; nil; OK; 1",
    );
}

#[test]
fn a_script_that_is_stopped_has_no_effect_and_one_that_raises_an_error_keeps_its_writes() {
    let mut rig = Rig::new();
    rig.check("SET a 1; RPUSH list x y", "OK; 2");
    let writes = "redis.call('incr', 'a') redis.call('lpop', 'list') redis.call('set', 'new', 1)";
    let endings = [
        ("redis.call('flushall') pcall(function() while true do end end)", "too much work"),
        ("local s = 'x' while true do s = s .. s end", "too much memory"),
        (
            "local s = ('x'):rep(4e6) for i = 1, 1e9 do redis.pcall('set', i, s) end",
            "too much work",
        ),
        ("local t = {} for i = 1, 9 do t[i] = ('x'):rep(4e6) end return t", "32 MiB"),
    ];
    for (ending, error) in endings {
        let digest = rig.load_script(&format!("{writes} {ending}"));
        let before = (rig.saved(), rig.solo.store.totals());
        assert_error(rig.call(&["EVALSHA", &digest, "3", "a", "list", "new"]), error);
        assert_eq!((rig.saved(), rig.solo.store.totals()), before, "{ending}");
    }
    assert_error(rig.call(&["EVAL", &format!("{writes} error('no')"), "0"]), "user_script:1: no");
    rig.check("GET a; LLEN list; GET new", "2; 1; 1");
}

#[test]
fn the_scripts_of_a_transaction_share_a_limit_and_fail_alone() {
    let mut rig = Rig::new();
    let endless = rig.load_script("redis.call('incr', KEYS[1]) while true do end");
    let short = rig.load_script("return redis.call('incr', KEYS[1])");
    let (endless, short) = (format!("EVALSHA {endless} 1 a;"), format!("EVALSHA {short} 1 a;"));
    rig.send(
        rig.main,
        &format!("MULTI; {endless} {short} {} {short} INCR a; EXEC", endless.repeat(3)),
    );
    assert!(rig.transcript(rig.main).ends_with("[ERR 1 ERR ERR ERR ERR 2]"));
    rig.check(&short.replace(';', ""), "3");
}

#[test]
fn work_inside_commands_is_counted() {
    let mut rig = Rig::new();
    rig.call(&["EVAL", "for i = 1, 2e4 do redis.call('rpush', 'list', i) end", "0"]);
    let digest = rig.load_script("for i = 1, ARGV[1] do redis.call('lpos', KEYS[1], 1) end");
    rig.check(&format!("EVALSHA {digest} 1 list 100; EVALSHA {digest} 1 list 10000"), "nil; ERR");
    // An intersection is as much work as its smallest set.
    let source =
        "for i = 1, 2e4 do redis.call('sadd', 'large', i) end redis.call('sadd', 'small', 1)
        for i = 1, 1e3 do redis.call(ARGV[1], 'result', 'large', 'small') end";
    assert_eq!(rig.call(&["EVAL", source, "0", "sinterstore"]), Value::Null);
}

#[test]
fn a_reply_that_is_too_large_costs_as_much_as_the_largest() {
    let mut rig = Rig::new();
    rig.call(&["SADD", "set", &"x".repeat(1 << 20)]);
    let digest =
        rig.load_script("for i = 1, ARGV[1] do redis.pcall('srandmember', KEYS[1], -40) end");
    rig.check(&format!("EVALSHA {digest} 1 set 11; EVALSHA {digest} 1 set 12"), "nil; ERR");
}

#[test]
fn a_flush_pays_for_the_scripts_that_it_keeps() {
    let mut rig = Rig::new();
    rig.load_script(&format!("--{}", "x".repeat(1 << 20)));
    let digest = rig.load_script("for i = 1, ARGV[1] do redis.call('flushall') end");
    rig.check(&format!("SET a 1; EVALSHA {digest} 0 400; GET a"), "OK; ERR; 1");
    rig.check(&format!("EVALSHA {digest} 0 10; GET a"), "nil; nil");
}

#[test]
fn a_pattern_is_paid_for_by_what_it_may_have_to_compare() {
    let (mut rig, name) = (Rig::new(), "x".repeat(16_000));
    rig.call(&["SADD", "set", &name]);
    rig.call(&["HSET", "hash", &name, "1"]);
    rig.call(&["ZADD", "zset", "1", &name]);
    rig.call(&["SET", &name, "1"]);
    for words in [
        "'sscan', 'set', 0, 'match'",
        "'hscan', 'hash', 0, 'match'",
        "'zscan', 'zset', 0, 'match'",
        "'scan', 0, 'match'",
        "'keys'",
    ] {
        let source = format!("for i = 1, 60 do redis.call({words}, ARGV[1]) end");
        let mut run = |pattern: String| rig.call(&["EVAL", &source, "0", &pattern]);
        assert_eq!(run("y".repeat(500) + "*"), Value::Null, "{words}");
        assert_error(run("y*".repeat(250)), "too much work");
    }
}

#[test]
fn eval_forgets_its_oldest_scripts_but_none_that_was_loaded() {
    let mut rig = Rig::new();
    let loaded = rig.load_script("return 'loaded'");
    let mut evaluate = |numbers: std::ops::Range<u32>| {
        numbers.for_each(|number| _ = rig.call(&["EVAL", &format!("return {number}"), "0"]));
        rig.solo.store.totals().bytes
    };
    assert_eq!(evaluate(1000..1500), evaluate(1500..1600));
    let [gone, kept] = ["return 1099", "return 1100"].map(|it| Rig::new().load_script(it));
    rig.check(&format!("FLUSHALL; SCRIPT EXISTS {loaded} {gone} {kept}"), "OK; [1 0 1]");
    rig.check("SCRIPT FLUSH", "OK");
    assert_eq!(rig.solo.store.totals(), crate::store::Totals::default());
}

#[test]
fn a_node_that_copied_the_state_runs_scripts_as_one_that_has_run_many() {
    let mut rig = Rig::new();
    let digest = rig.load_script(
        "local t, seen = {}, {}
         for i = 1, 20 do t[{}] = i; redis.call('sadd', KEYS[1], i) end
         for key, value in pairs(t) do seen[#seen + 1] = tostring(key) .. value end
         return {seen, math.random(1e9), gcinfo(), redis.call('spop', KEYS[1], 3), redis.call('time')}",
    );
    rig.call(&["FUNCTION", "LOAD", LIBRARY]);
    rig.check("FCALL bump 1 n; FCALL BUMP 1 n; FCALL_RO peek 1 n", "[1 1]; [1 2]; 2");
    let saved = rig.saved();
    let run = move |rig: &mut Rig| {
        let replies =
            [&["EVALSHA", &digest, "1", "set"], &["FCALL", "bump", "1", "n"]].map(|words| {
                let (command, mut reply) = (translate(words, 0, 1234).unwrap(), Vec::new());
                rig.solo.run(command.access, &command.shards, &command.bytes, &mut reply);
                show(&Value::parse(&reply).unwrap().unwrap().0)
            });
        (replies, rig.saved())
    };
    let (replies, state) = run(&mut rig);
    assert!(replies[0].ends_with("[1 234000]]") && replies[1] == "[1 3]", "{replies:?}");
    assert_eq!(
        thread::spawn(move || run(&mut Rig::loaded(&saved))).join().unwrap(),
        (replies, state)
    );
}

/// Logs hold scripts, so what one costs and what it can see of the interpreter are stored data.
#[test]
fn what_a_script_costs_is_fixed() {
    let mut rig = Rig::new();
    let digest = rig.load_script(
        "for i = 1, ARGV[1] do
           local job = cjson.decode(cjson.encode({id = i, name = ('job %d'):format(i):upper()}))
           redis.call('set', KEYS[1], cmsgpack.pack(job) .. ('x'):rep(4000):gsub('x', 'y'), 'px', 9)
         end
         return tostring({}) .. ' ' .. gcinfo()",
    );
    let run = |count| format!("EVALSHA {digest} 1 k {count}");
    rig.check(&format!("{}; {}", run(2198), run(2199)), "table: 0x00018f60 61; ERR");
}

#[test]
fn scripts_and_libraries_are_saved_in_a_fixed_form() {
    let mut rig = Rig::new();
    rig.call(&["EVAL", "return 1", "0"]);
    rig.load_script("return 2");
    rig.call(&["FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('F', type)"]);
    let [(_, saved)] = &rig.saved()[..] else { panic!("they are on one shard") };
    let expected: [&[u8]; 6] = [
        b"\x01\0",
        b")ee0e1f9fabfc9d4800c877a703b823ac0578ff8db\x01\0\x90\0\x08return 1",
        b"\x02ff\x03\0\x90\0\x06\x01l\x01F\0\0",
        b"\x02ll\x03\0\x90\0/#!lua name=l\nredis.register_function('F', type)",
        b"\x01q\x01\0\x90\0\x15\xe0\xe1\xf9\xfa\xbf\xc9\xd4\x80\x0c\x87zp;\x82:\xc0W\x8f\xf8\xdb\x08",
        b")s7f923f79fe76194c868d7e1d0820de36700eb649\x02\0\x90\0\x08return 2",
    ];
    assert_eq!(saved.escape_ascii().to_string(), expected.concat().escape_ascii().to_string());
}

#[test]
fn scripts_and_functions_are_logged_in_a_fixed_form() {
    let logged = |command: &str| {
        let words: Vec<_> = command.split(' ').collect();
        translate(&words, 7, 1)
            .unwrap()
            .bytes
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect::<String>()
    };
    for (command, bytes) in [
        (
            "EVAL return 1 k a",
            "00fba1a703e0030163143b6f8007b98c53ca2149822777b3566f92410672657475726e02016b0201610000010207",
        ),
        (
            "EVALSHA_RO 63143b6f8007b98c53ca2149822777b3566f9241 1 k",
            "00fba1a703e0030263143b6f8007b98c53ca2149822777b3566f924102016b000100010207",
        ),
        ("FCALL f 1 k", "00fba1a703e00303016602016b000000010207"),
        ("SCRIPT LOAD x", "00cb04e103010178000207"),
        ("SCRIPT EXISTS x", "00a606e103020201780207"),
        ("SCRIPT FLUSH", "009704e103030207"),
        ("FUNCTION LOAD REPLACE x", "009401e20301017801000207"),
        ("FUNCTION DELETE x", "00e307e2030201780207"),
        ("FUNCTION FLUSH", "00b803e203030207"),
        ("FUNCTION LIST WITHCODE", "00aa04e20304012a010207"),
        ("FUNCTION RESTORE x REPLACE", "0031e20308017802000207"),
    ] {
        assert_eq!(logged(command), bytes);
    }
}

#[test]
fn a_script_can_call_a_command_or_is_told_that_it_may_not() {
    let mut rig = Rig::new();
    for spec in specs() {
        let reply = rig.call(&["EVAL", "return redis.acl_check_cmd(ARGV[1])", "0", spec.name]);
        assert!(matches!(reply, Value::Integer(1) | Value::Null), "{}", spec.name);
    }
}

#[test]
fn messages_are_sent_once_and_only_by_a_script_that_takes_effect() {
    let mut rig = Rig::new();
    let listener = rig.open();
    rig.check_on(listener, "SUBSCRIBE news", "[subscribe news 1]");
    let publish = "redis.call('publish', 'news', ARGV[1])";
    rig.call(&["EVAL", &format!("{publish} redis.call('get', 'far')"), "1", "news", "strayed"]);
    rig.call(&["EVAL", &format!("{publish} string.rep('x', 1e9)"), "1", "news", "stopped"]);
    rig.call(&["EVAL", &format!("{publish} error()"), "1", "news", "failed"]);
    assert_eq!(rig.transcript(listener), "[message news strayed]; [message news failed]");
}

#[test]
fn a_full_store_refuses_a_script_s_first_write_if_it_grows() {
    let mut rig = Rig::limited(Limits { memory_bytes: Some(2000), ..Limits::default() });
    rig.call(&["MSET", "a", "1", "large", &"x".repeat(3000)]);
    let mut run = |source: &str| show(&rig.call(&["EVAL", source, "0"]));
    assert_eq!(run("return redis.call('get', 'a')"), "1");
    assert_eq!(run("return redis.call('set', 'b', 1)"), "OOM");
    assert_eq!(run("#!lua\nreturn 1"), "OOM");
    assert_eq!(run("#!lua flags=allow-oom\nreturn redis.call('set', 'b', 1)"), "OK");
    assert_eq!(run("redis.call('del', 'a') return redis.call('set', 'c', 1)"), "OK");
    assert_eq!(rig.load_script("return 7"), "OOM");
}

#[test]
fn a_library_that_fails_to_load_leaves_the_old_one() {
    let mut rig = Rig::new();
    rig.call(&["FUNCTION", "LOAD", LIBRARY]);
    rig.call(&["FUNCTION", "LOAD", "#!lua name=other\nredis.register_function('taken', type)"]);
    let before = rig.saved();
    for (code, error) in [
        (
            "redis.register_function('a', type) redis.register_function('TAKEN', type)",
            "already exists",
        ),
        ("redis.register_function('a', type) while true do end", "too much work"),
        ("redis.call('set', 'a', 1)", "only be called inside a script"),
        ("", "No functions"),
    ] {
        let source = format!("#!lua name=counters\n{code}");
        assert_error(rig.call(&["FUNCTION", "LOAD", "REPLACE", &source]), error);
        assert_eq!(rig.saved(), before);
    }
    rig.check("FUNCTION DELETE counters; FCALL bump 1 n; FCALL taken 0", "OK; ERR; table");
}
