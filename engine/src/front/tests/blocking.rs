//! Waiting: who is woken, at what cost, and how a wait ends.

use rand::prelude::*;

use super::*;

fn gateway() -> Rig {
    Rig::with(Settings { gateway: true, ..Settings::default() })
}

impl Rig {
    /// What the requests since the last call asked for.
    fn requests(&mut self) -> Vec<Access> {
        self.settle();
        std::mem::take(&mut self.solo.accesses)
    }
}

#[test]
fn each_command_waits_for_a_write_that_serves_it() {
    for (wait, write, expected) in [
        ("BLPOP a b 0", "RPUSH b 1 2", "[b 1]"),
        ("BRPOP a b 0", "RPUSH a 1 2", "[a 2]"),
        ("BLMOVE a b LEFT RIGHT 0", "RPUSH a 1 2", "1"),
        ("BRPOPLPUSH a b 0", "RPUSH a 1 2", "2"),
        ("BLMPOP 0 2 a b RIGHT COUNT 2", "RPUSH b 1 2 3", "[b [3 2]]"),
        ("BZPOPMIN a b 0", "ZADD b 1 x 2 y", "[b x 1]"),
        ("BZPOPMAX a 0", "ZADD a 1 x 2 y", "[a y 2]"),
        ("BZMPOP 0 2 a b MAX", "ZADD b 1 x 2 y", "[b [[y 2]]]"),
        ("XREAD BLOCK 0 STREAMS a s 0 $", "XADD s 2 f 2", "[[s [[2-0 [f 2]]]]]"),
        ("XREAD COUNT 1 BLOCK 0 STREAMS s 2", "XADD s 2 f 2; XADD s 3 f 3", "[[s [[3-0 [f 3]]]]]"),
        ("XREADGROUP GROUP g c NOACK BLOCK 0 STREAMS s >", "XADD s 2 f 2", "[[s [[2-0 [f 2]]]]]"),
        ("XREADGROUP BLOCK 0 GROUP g c STREAMS s >", "XGROUP SETID s g 0", "[[s [[1-0 [f 1]]]]]"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "XGROUP DESTROY s g", "NOGROUP"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "DEL s", "UNBLOCKED"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "SET s 1", "UNBLOCKED"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "FLUSHALL", "UNBLOCKED"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "FLUSHDB", "UNBLOCKED"),
        ("BLPOP a 0", "RPUSH b 1; RENAME b a", "[a 1]"),
        ("BLPOP a 0", "SELECT 1; RPUSH b 1; COPY b a DB 0", "[a 1]"),
        ("BLPOP a 0", "SELECT 1; RPUSH a 1; MOVE a 0", "[a 1]"),
        ("BLPOP a 0", "SELECT 1; RPUSH a 1; SWAPDB 0 1", "[a 1]"),
        ("BLPOP a 0", "MULTI; LPUSH a 1; LPUSH a 2; EXEC", "[a 2]"),
        ("BLPOP a 0", r#"EVAL "redis.call('rpush','a',1)" 0"#, "[a 1]"),
        ("BLPOP a 0", "RPUSH b 1; SORT b STORE a", "[a 1]"),
        ("BLPOP a b 0", "SET a 1; RPUSH b 1", "[b 1]"),
        ("BLPOP a 0", "SELECT 1; RPUSH a 1", ""),
        ("BLPOP a 0", "SET a 1; SWAPDB 1 2; DEL a; ZADD a 1 x", ""),
        ("BLMOVE a s LEFT LEFT 0", "RPUSH a 1", "WRONGTYPE"),
    ] {
        for mut rig in [Rig::new(), gateway()] {
            rig.check("XADD s 1 f 1; XGROUP CREATE s g $", "1-0; OK");
            let waiter = rig.client(wait, "");
            rig.pass(10);
            assert_eq!(rig.front.counters().blocked, 1, "{wait}");
            rig.send(rig.main, write);
            assert_eq!(rig.transcript(waiter), expected, "{wait} and {write}");
            assert_eq!(rig.front.counters().blocked, usize::from(expected.is_empty()));
        }
    }
}

#[test]
fn nothing_waits_that_has_an_answer() {
    let mut rig = Rig::new();
    rig.check(
        "RPUSH a 1; BLPOP b a 0; SET a 1; BLPOP b a 0; BLPOP b -1",
        "1; [a 1]; OK; WRONGTYPE; ERR",
    );
    rig.check("MULTI; BLPOP b 0; XREAD BLOCK 0 STREAMS s $; EXEC", "OK; QUEUED; QUEUED; [nil nil]");
    rig.check("XREAD STREAMS s $; XREAD BLOCK 0 STREAMS a $", "nil; WRONGTYPE");
    rig.check("XREADGROUP GROUP g c BLOCK 0 STREAMS s >", "NOGROUP");
    rig.check(
        "XGROUP CREATE s g $ MKSTREAM; XREADGROUP GROUP g c BLOCK 0 STREAMS s 0",
        "OK; [[s []]]",
    );
}

#[test]
fn idle_waiters_cost_nothing_and_are_woken_in_turn() {
    let mut rig = Rig::new();
    let waiters: Vec<_> = (0..1000).map(|_| rig.client("BLPOP a 0", "")).collect();
    assert_eq!(rig.requests().iter().filter(|it| it.writes()).count(), 1, "the others only read");
    rig.pass(5000);
    assert_eq!(rig.requests(), []);
    rig.elsewhere("RPUSH a 0 1 2");
    rig.turn();
    assert_eq!(rig.solo.replies.len(), 3, "as many as can be served try at once");
    assert_eq!(rig.requests(), [Access::Write; 3]);
    let served: Vec<_> = waiters[..4].iter().map(|id| rig.transcript(*id)).collect();
    assert_eq!(served, ["[a 0]", "[a 1]", "[a 2]", ""]);
    // Another node's waiter is quicker, and the one here keeps its place.
    rig.elsewhere("RPUSH a 3");
    let news = std::mem::take(&mut rig.solo.events);
    rig.elsewhere("LPOP a");
    news.iter().for_each(|event| rig.front.hear(event.as_deref()));
    rig.front.tick(rig.clock, &mut rig.solo);
    assert_eq!(rig.requests(), [Access::Write]);
    rig.elsewhere("RPUSH a 4");
    let newcomer = rig.client("BLPOP a 0", "");
    assert_eq!([waiters[3], newcomer].map(|id| rig.transcript(id)), ["[a 4]", ""]);
}

#[test]
fn an_entry_wakes_every_reader_and_one_consumer_of_each_group() {
    let mut rig = Rig::new();
    rig.check("XGROUP CREATE s g $ MKSTREAM; XGROUP CREATE s h $", "OK; OK");
    let waiters =
        ["XREAD", "XREAD", "XREADGROUP GROUP g 1", "XREADGROUP GROUP g 2", "XREADGROUP GROUP h 1"]
            .map(|it| format!("{it} BLOCK 0 STREAMS s {}", if it == "XREAD" { "$" } else { ">" }))
            .map(|command| rig.client(&command, ""));
    rig.requests();
    rig.elsewhere("XADD s 1 f 1");
    assert_eq!(rig.requests().len(), 4);
    assert_eq!(waiters.map(|id| rig.transcript(id).is_empty()), [false, false, false, true, false]);
    rig.elsewhere("XACK s g 1");
    assert_eq!(rig.requests(), []);
}

#[test]
fn a_turn_is_passed_on_by_a_waiter_that_fails() {
    let mut rig = Rig::new();
    let waiters = [(); 3].map(|()| rig.client("BLMOVE a b LEFT LEFT 0", ""));
    let last = rig.client("BLPOP a 0", "");
    rig.check("SET b 1; RPUSH a 1", "OK; 1");
    assert_eq!(waiters.map(|id| rig.transcript(id)), ["WRONGTYPE"; 3]);
    assert_eq!(rig.transcript(last), "[a 1]");
}

#[test]
fn a_write_between_a_try_and_its_reply_is_not_missed() {
    let mut rig = Rig::new();
    rig.solo.is_silent = true;
    let waiter = rig.client("BLPOP a 0", "");
    rig.elsewhere("RPUSH a 1");
    rig.settle();
    rig.solo.speak();
    assert_eq!(rig.transcript(waiter), "[a 1]");
}

#[test]
fn a_reader_outlasts_a_stream_that_is_replaced_before_its_first_try() {
    let mut rig = Rig::new();
    let waiter = rig.open();
    rig.send(waiter, "XREAD BLOCK 0 STREAMS a b $ $");
    ["SET a 1", "XADD b 1 f 1"].iter().for_each(|command| rig.elsewhere(command));
    assert_eq!(rig.transcript(waiter), "[[b [[1-0 [f 1]]]]]");
}

#[test]
fn a_write_before_the_delegate_listens_is_not_missed() {
    let mut rig = gateway();
    rig.solo.slow_wishes = Some(Vec::new());
    let waiter = rig.client("BLPOP a 0", "");
    rig.elsewhere("RPUSH a 1");
    assert_eq!(rig.transcript(waiter), "");
    rig.solo.grant_wishes();
    assert_eq!(rig.transcript(waiter), "[a 1]");
}

#[test]
fn waiters_look_again_when_events_were_lost() {
    for mut rig in [Rig::new(), gateway()] {
        let waiters = [(); 3].map(|()| rig.client("BLPOP a 0", ""));
        rig.solo.store.listen(NodeId(0), &[]);
        rig.elsewhere("RPUSH a 0 1");
        rig.front.hear(None);
        rig.pass(100);
        assert_eq!(waiters.map(|id| rig.transcript(id)), ["[a 0]", "[a 1]", ""]);
        rig.elsewhere("RPUSH a 2");
        assert_eq!(rig.transcript(waiters[2]), "[a 2]");
    }
}

#[test]
fn later_commands_wait_behind_it_beyond_the_time_limit() {
    let mut rig = Rig::new();
    let waiter = rig.client("SET x 1; BLPOP a 0; INCR x; BLPOP a 10; PING", "OK");
    rig.pass(20_000);
    rig.check("GET x; RPUSH a 1", "1; 1");
    assert_eq!(rig.transcript(waiter), "[a 1]; 2");
    rig.pass(9_999);
    assert_eq!(rig.transcript(waiter), "");
    rig.pass(1);
    assert_eq!(rig.transcript(waiter), "nil; PONG");
}

#[test]
fn a_try_in_flight_is_answered_past_the_timeout() {
    let mut rig = Rig::new();
    let [served, late] = [(); 2].map(|()| rig.client("BLPOP a 0.1", ""));
    rig.solo.is_silent = true;
    rig.elsewhere("RPUSH a 1");
    rig.pass(500);
    assert_eq!([served, late].map(|id| rig.transcript(id)), ["", "nil"]);
    rig.solo.speak();
    assert_eq!(rig.transcript(served), "[a 1]");
}

#[test]
fn a_try_that_gets_no_answer_ends_the_wait_as_unknown() {
    let mut rig = Rig::new();
    let waiter = rig.client("BLPOP a 0", "");
    rig.pass(5000);
    rig.solo.is_silent = true;
    rig.elsewhere("RPUSH a 1");
    rig.pass(2000);
    assert_eq!(rig.transcript(waiter), "");
    rig.pass(600);
    assert_eq!(rig.transcript(waiter), "UNKNOWN");
    rig.solo.speak();
    rig.check_on(waiter, "PING", "PONG");
}

#[test]
fn nothing_is_taken_for_a_client_that_has_left() {
    let mut rig = Rig::new();
    let [closed, ended, expired] =
        ["BLPOP a 0", "BLPOP a 0; LPOP a", "BLPOP a 0.01"].map(|it| rig.client(it, ""));
    assert!(rig.front.wants_input(ended), "its end must be seen");
    rig.elsewhere("RPUSH a 1");
    rig.solo.events.drain(..).for_each(|event| rig.front.hear(event.as_deref()));
    rig.front.close(closed);
    rig.front.end_input(ended);
    rig.clock.now = rig.clock.now + Duration::from_millis(10);
    assert_eq!([ended, expired].map(|id| rig.transcript(id)), ["", "nil"]);
    assert!(rig.front.is_finished(ended));
    rig.check("LRANGE a 0 -1", "[1]");
}

#[test]
fn a_node_that_will_not_serve_again_sends_its_waiters_away() {
    let mut rig = Rig::new();
    let waiters = [(); 2].map(|()| rig.client("BLPOP a 0", ""));
    (rig.solo.unavailable, rig.solo.refuses) = (Some("removed"), true);
    rig.front.follow(&Protocol::status(&rig.solo));
    rig.pass(1000);
    assert_eq!(waiters.map(|id| rig.transcript(id)), ["CLUSTERDOWN"; 2]);
}

#[test]
fn no_element_is_lost_or_left_with_a_sleeper_in_any_interleaving() {
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut rig = if seed % 2 == 0 { Rig::new() } else { gateway() };
        let (mut clients, mut pushed) = (Vec::new(), 0);
        for _ in 0..200 {
            let key = ["a", "b"].choose(&mut random).unwrap();
            match random.random_range(0..9) {
                0 | 1 => {
                    let commands = [
                        format!("BLPOP {key} 0"),
                        "BRPOP a b 0".into(),
                        format!("BLPOP {key} 0.002"),
                    ];
                    let (id, choice) = (rig.open(), random.random_range(0..3));
                    rig.send(id, &commands[choice]);
                    clients.push((id, commands[choice].clone()));
                }
                2 => {
                    rig.elsewhere(&format!("RPUSH {key} {pushed}"));
                    pushed += 1;
                }
                3 if !rig.solo.replies.is_empty() => {
                    let place = random.random_range(0..rig.solo.replies.len());
                    let (ticket, reply) = rig.solo.replies.remove(place);
                    rig.front.reply(ticket, Ok(&reply.unwrap()));
                }
                4 if !rig.solo.events.is_empty() => {
                    rig.front.hear(rig.solo.events.remove(0).as_deref())
                }
                5 => rig.front.tick(rig.clock, &mut rig.solo),
                6 if seed % 2 == 1 => {
                    rig.solo.grant_wishes();
                    rig.solo.slow_wishes = Some(Vec::new());
                }
                7 if random.random_bool(0.1) => rig.solo.events = vec![None],
                _ => rig.clock.now = rig.clock.now + Duration::from_micros(300),
            }
        }
        rig.solo.grant_wishes();
        rig.pass(100);
        let left = ["a", "b"].map(|key| (key, show(&rig.call(&["LRANGE", key, "0", "-1"]))));
        let mut all = left.iter().map(|it| it.1.clone()).collect::<String>();
        for (id, command) in clients {
            let reply = rig.transcript(id);
            let mut awaited = left.iter().filter(|it| command.split(' ').any(|word| word == it.0));
            assert!(
                !reply.is_empty() || awaited.all(|it| it.1 == "[]"),
                "{seed}: {command} sleeps"
            );
            all += &reply;
        }
        let numbers = all.split(|it: char| !it.is_ascii_digit()).flat_map(str::parse);
        let mut numbers: Vec<u32> = numbers.collect();
        numbers.sort_unstable();
        assert_eq!(numbers, Vec::from_iter(0..pushed), "{seed}");
    }
}

#[test]
fn any_words_get_one_reply_and_leave_nothing_behind() {
    let words = [
        "", "0", "1", "2", "-1", "a", "b", "left", "min", "count", "block", "group", "noack",
        "streams", "$", ">", "1e300",
    ];
    let forms = [
        "BLPOP a 0",
        "BLMOVE a b left left 0",
        "BRPOPLPUSH a b 0",
        "BZMPOP 0 2 a b min count 2",
        "XREAD count 1 block 0 streams a b $ 0",
        "XREADGROUP group a b noack block 0 streams a >",
    ];
    let (mut rig, mut random) = (Rig::new(), StdRng::seed_from_u64(1));
    rig.check("XGROUP CREATE a a $ MKSTREAM", "OK");
    for _ in 0..10_000 {
        let mut command: Vec<_> = forms.choose(&mut random).unwrap().split(' ').collect();
        let (place, word) =
            (random.random_range(1..command.len()), *words.choose(&mut random).unwrap());
        match random.random_range(0..3) {
            0 => command[place] = word,
            1 => command.insert(place, word),
            _ => _ = command.remove(place),
        }
        let mut request = Vec::new();
        kcensus_codec::resp::write_command(&mut request, &command);
        rig.send_bytes(rig.main, &request);
        rig.front.unblock(rig.main, crate::front::blocking::Ending::Timeout);
        rig.settle();
        assert_eq!(rig.read(rig.main).len(), 1, "{command:?}");
    }
    rig.pass(3000);
    assert!(rig.front.shared.lines.is_empty());
    assert_eq!((rig.front.counters().buffered_bytes, rig.front.counters().blocked), (0, 0));
    rig.elsewhere("RPUSH b 1");
    assert_eq!(rig.solo.events, []);
}
