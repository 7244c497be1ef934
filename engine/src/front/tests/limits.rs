//! Every limit refuses clearly or pushes back, and costs nobody else their connection.

use super::*;
use crate::store::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

#[test]
fn large_things_are_refused_and_the_connection_goes_on() {
    let mut rig = Rig::new();
    let text = |bytes| "x".repeat(bytes);
    let (key, value) = (text(MAX_KEY_BYTES), text(MAX_VALUE_BYTES));
    assert_eq!(show(&rig.call(&["SET", &key, &value])), "OK");
    assert_error(rig.call(&["APPEND", &key, "x"]), "4 MiB");
    assert_error(rig.call(&["SET", "a", &text(MAX_VALUE_BYTES + 1)]), "4 MiB");
    assert_error(rig.call(&["GET", &text(MAX_KEY_BYTES + 1)]), "16 KiB");
    assert_error(rig.call(&["HSET", "h", &text(MAX_KEY_BYTES + 1), "1"]), "16 KiB");
    assert_error(rig.call(&["MSET", "a", &value, "b", &value]), "8 MiB");
    assert_error(rig.call(&vec!["DEL"; 300_000]), "262144 arguments");
    assert_error(rig.call(&["CONFIG", "GET", &text(513)]), "512 bytes");
    assert_error(rig.call(&["KEYS", &text(513)]), "512 bytes");
    assert_error(rig.call(&[vec!["MGET", "other"], vec![&key; 9]].concat()), "32 MiB");
    rig.check("MULTI", "OK");
    assert_eq!(show(&rig.call(&["SET", "a", &value])), "QUEUED");
    assert_error(rig.call(&["SET", "a", &value]), "transaction is limited");
    rig.check("EXEC; EXISTS a b h", "EXECABORT; 0");
}

#[test]
fn a_full_store_refuses_only_what_would_grow_it() {
    for gateway in [false, true] {
        let limits = Limits { memory_bytes: Some(100), ..Limits::default() };
        let mut rig = Rig::with(Settings { gateway, limits, ..Settings::default() });
        rig.check("SET a 1; SET b 1", "OK; OK");
        rig.pass(1100);
        assert_eq!(rig.front.shared.remote_weight_bytes, if gateway { 132 } else { 0 });
        rig.check(
            "SET c 1; HSET h f 1; MULTI; INCR a; EXEC; GET a; DEL b",
            "OOM; OOM; OK; OOM; EXECABORT; 1; 1",
        );
        rig.pass(1100);
        rig.check("SET c 1", "OK");
    }
}

#[test]
fn connections_are_limited() {
    let mut rig = Rig::limited(Limits { connections: 1, ..Limits::default() });
    let refusal = rig.front.open(([127, 0, 0, 1], 9).into());
    assert_eq!(refusal, Err(&b"-ERR max number of clients reached\r\n"[..]));
    rig.front.close(rig.main);
    rig.main = rig.open();
    rig.check("PING", "PONG");
}

#[test]
fn overload_waits_and_connections_take_turns() {
    let mut rig =
        Rig::limited(Limits { pipeline_requests: 6, in_flight_requests: 10, ..Limits::default() });
    let (clients, checker) = ([rig.open(), rig.open(), rig.open()], rig.open());
    clients.iter().for_each(|&id| rig.send(id, &"INCR a;".repeat(100)));
    assert!(clients.iter().all(|&id| !rig.front.wants_input(id)));
    rig.send(checker, "PING");
    assert_eq!(rig.read(checker).len(), 1, "a health check does not wait");
    let mut answered = [0; 3];
    while answered != [100; 3] {
        assert!((1..=10).contains(&rig.solo.replies.len()));
        rig.turn();
        (0..3).for_each(|client| answered[client] += rig.read(clients[client]).len());
        assert!(
            answered.iter().max().unwrap() - answered.iter().min().unwrap() <= 30,
            "{answered:?}"
        );
    }
    assert!(clients.iter().all(|&id| rig.front.wants_input(id)));
}

#[test]
fn a_busy_node_reads_short_shares_that_grow_with_a_large_request() {
    let mut rig = Rig::limited(Limits { in_flight_requests: 10, ..Limits::default() });
    let sender = rig.open();
    rig.send(rig.main, &"INCR a;".repeat(100));
    assert_eq!(rig.front.wanted_bytes(sender), LEAST_SHARE_BYTES);
    let mut request = Vec::new();
    kcensus_codec::resp::write_command(&mut request, &["SET", "b", &"x".repeat(1_000_000)]);
    let (mut rest, mut reads) = (&request[..], 0);
    while !rest.is_empty() {
        let share = rest.split_off(..rest.len().min(rig.front.wanted_bytes(sender)));
        rig.send_bytes(sender, share.unwrap());
        reads += 1;
    }
    assert_eq!((reads, rig.transcript(sender).as_str()), (7, "OK"));
    assert_eq!(rig.front.wanted_bytes(sender), usize::MAX);
}

#[test]
fn a_share_holds_many_requests_of_the_size_that_a_connection_sends() {
    let mut rig = Rig::limited(Limits { in_flight_requests: 10, ..Limits::default() });
    let senders = [1, 1_000, 100_000].map(|bytes| {
        let id = rig.open();
        rig.send_set(id, bytes);
        id
    });
    rig.send(rig.main, &"INCR a;".repeat(100));
    let shares = senders.map(|id| rig.front.wanted_bytes(id));
    assert_eq!(shares, [LEAST_SHARE_BYTES, 64 * 1_029, MOST_SHARE_BYTES]);
}

#[test]
fn large_requests_fill_the_window_sooner_but_a_few_never_do() {
    for (bytes, sent, admitted) in [(8, 9_000, 8_192), (1_024, 2_000, 1_639), (100_000, 130, 127)] {
        let mut rig = Rig::new();
        (0..sent).for_each(|_| rig.send_set(rig.main, bytes));
        assert_eq!(rig.front.counters().in_flight_requests, admitted);
        rig.settle();
        assert_eq!(rig.read(rig.main).len(), sent);
    }
}

#[test]
fn only_an_overloaded_node_holds_a_few_replies_back_and_not_for_long() {
    let answer_all_but_the_second = |in_flight_requests| {
        let mut rig = Rig::limited(Limits { in_flight_requests, ..Limits::default() });
        rig.pass(2);
        let other = rig.open();
        rig.send(rig.main, &"INCR a;".repeat(10));
        rig.send(other, &"INCR b;".repeat(100));
        let late = rig.solo.replies.remove(1);
        rig.turn();
        (rig, late)
    };
    let (mut rig, _) = answer_all_but_the_second(1_000);
    assert_eq!(rig.read(rig.main).len(), 1);

    let (mut rig, late) = answer_all_but_the_second(10);
    assert_eq!(rig.read(rig.main).len(), 0);
    rig.solo.replies.push(late);
    rig.turn();
    assert_eq!(rig.read(rig.main).len(), 10);

    let (mut rig, _) = answer_all_but_the_second(10);
    while rig.front.take_changed().is_some() {}
    rig.clock.now = rig.clock.now + TIDY_INTERVAL;
    rig.turn();
    assert!(!rig.front.waiting.is_empty());
    assert!(std::iter::from_fn(|| rig.front.take_changed()).any(|id| id == rig.main));
    assert_eq!(rig.read(rig.main).len(), 1);
}

#[test]
fn wide_area_pipelines_fit_in_flight_within_a_few_round_trips() {
    let (mut rig, round_trip) = (Rig::new(), Duration::from_millis(200));
    rig.front.follow(&Status { round_trips: vec![Some(round_trip)], ..Status::default() });
    for _ in 0..4 {
        let id = rig.open();
        rig.send(id, &"SET key:0001 value:01;".repeat(120_000));
    }
    let in_flight = [(); 5].map(|()| {
        rig.clock.now = rig.clock.now + round_trip;
        rig.turn();
        rig.front.counters().in_flight_requests
    });
    assert!(
        in_flight[0] < 20_000 && in_flight.iter().any(|&count| count >= 200_000),
        "{in_flight:?}"
    );
}

#[test]
fn reads_of_large_values_count_by_their_replies() {
    let mut rig = Rig::limited(Limits { pipeline_bytes: 1 << 20, ..Limits::default() });
    rig.call(&["SET", "large", &"x".repeat(300_000)]);
    // Another front, which has seen none of this traffic.
    let settings = rig.front.shared.settings.clone();
    let mut rig = Rig { solo: rig.solo, ..Rig::with(settings) };
    rig.send(rig.main, &("GET small; STRLEN large;".repeat(100) + &"GET large;".repeat(20)));
    assert_eq!(rig.solo.replies.len(), 200 + 4);
    rig.settle();
    assert_eq!(rig.read(rig.main).len(), 220);
}

#[test]
fn a_slow_reader_waits_and_one_that_stops_is_closed() {
    let mut rig = Rig::limited(Limits {
        reply_buffer_bytes: 1000,
        pipeline_requests: 1,
        ..Limits::default()
    });
    rig.call(&["SET", "a", &"x".repeat(400)]);
    rig.send(rig.main, &"GET a;".repeat(50));
    for _ in 0..3 {
        rig.pass(8000);
        assert_eq!(rig.read(rig.main).len(), 3);
    }
    while rig.front.take_changed().is_some() {}
    assert!(!rig.front.is_finished(rig.main));
    rig.pass(12_000);
    assert!(rig.front.take_changed() == Some(rig.main) && rig.front.is_finished(rig.main));
    assert_eq!(
        (rig.front.counters().slow_readers_closed, rig.front.counters().buffered_bytes),
        (1, 0)
    );
}

#[test]
fn partial_requests_are_bounded_together() {
    let mut rig = Rig::limited(Limits { buffer_bytes: 1 << 20, ..Limits::default() });
    let start = [&b"*1\r\n$4000000\r\n"[..], &[0; 400_000]].concat();
    let replies = [(); 5].map(|()| {
        let id = rig.open();
        rig.send_bytes(id, &start);
        rig.transcript(id)
    });
    assert_eq!(replies, ["", "", "", "ERR", "ERR"]);
    rig.check("SET a 1", "OK");
}

#[test]
fn an_idle_connection_gives_back_its_buffers() {
    let mut rig = Rig::new();
    rig.call(&["ECHO", &"x".repeat(1 << 20)]);
    rig.pass(2100);
    assert_eq!(rig.front.sessions[0].input.capacity(), 0);
    assert!(size_of::<Session>() <= 512);
}
