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
fn a_read_of_many_values_over_the_limit_is_one_error() {
    let mut rig = Rig::new();
    let value = "x".repeat(MAX_VALUE_BYTES);
    for command in [&["SET", "a", &value][..], &["SET", "b", "x"], &["HSET", "h", "f", &value]] {
        rig.call(command);
    }
    assert_error(rig.call(&[vec!["MGET"], vec!["a"; 9]].concat()), "32 MiB");
    assert_error(rig.call(&[vec!["MGET", "b"], vec!["a"; 8]].concat()), "32 MiB");
    assert_error(rig.call(&[vec!["HMGET", "h"], vec!["f"; 9]].concat()), "32 MiB");
    let fits = rig.call(&[vec!["MGET", "none"], vec!["a"; 8]].concat());
    assert!(matches!(fits, Value::Array(values) if values.len() == 9));
}

#[test]
fn a_full_store_refuses_only_what_would_grow_it() {
    for gateway in [false, true] {
        let limits = Limits { memory_bytes: Some(1 << 30), ..Limits::default() };
        let mut rig = Rig::with(Settings { gateway, limits, ..Settings::default() });
        rig.front.follow(&Status { memory_bytes: Some(100), ..Status::default() });
        rig.check("CONFIG GET maxmemory", "[maxmemory 100]");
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
    assert_eq!(rig.front.wanted_bytes(sender), Limits::default().read_bytes);
    let mut request = Vec::new();
    kcensus_codec::resp::write_command(&mut request, &["SET", "b", &"x".repeat(1_000_000)]);
    let (mut rest, mut reads) = (&request[..], 0);
    while !rest.is_empty() {
        let share = rest.split_off(..rest.len().min(rig.front.wanted_bytes(sender)));
        rig.send_bytes(sender, share.unwrap());
        reads += 1;
    }
    assert_eq!((reads, rig.transcript(sender).as_str()), (5, "OK"));
    assert_eq!(rig.front.wanted_bytes(sender), usize::MAX);
}

#[test]
fn a_connection_that_fills_the_window_leaves_others_their_share() {
    let mut rig = Rig::limited(Limits { least_window_requests: 100, ..Limits::default() });
    rig.solo.is_silent = true;
    rig.send(rig.main, &"GET a;".repeat(500));
    assert_eq!(rig.front.counters().in_flight_requests, 100);
    rig.solo.is_silent = false;
    let other = rig.open();
    rig.send(other, &"INCR b;".repeat(500));
    assert!((50..=100).contains(&rig.solo.replies.len()));
    rig.settle();
    assert_eq!(rig.read(other).len(), 500);
}

#[test]
fn wide_area_pipelines_fit_in_flight_within_a_few_round_trips() {
    let limits = Limits { request_timeout: Duration::from_secs(60), ..Limits::default() };
    let (mut rig, round_trip) = (Rig::limited(limits), Duration::from_millis(200));
    rig.front.follow(&Status { round_trips: vec![Some(round_trip)], ..Status::default() });
    for _ in 0..4 {
        let id = rig.open();
        rig.send(id, &"SET key:0001 value:01;".repeat(500_000));
    }
    let in_flight = [(); 16].map(|()| {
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
fn long_replies_are_taken_only_as_the_client_reads_and_wait_with_no_time_limit() {
    let mut rig = Rig::limited(Limits { reply_buffer_bytes: 2500, ..Limits::default() });
    rig.call(&["SET", "a", &"x".repeat(1000)]);
    let taken = |rig: &mut Rig| {
        rig.pass(100);
        std::mem::take(&mut rig.solo.taken).last().map(|ticket| ticket.sequence)
    };
    rig.solo.is_silent = true;
    rig.send(rig.main, &"GET a;".repeat(5));
    let answer = |rig: &mut Rig, count| rig.solo.replies.extend(rig.solo.unspoken.drain(..count));
    answer(&mut rig, 2);
    assert_eq!(taken(&mut rig), Some(3));
    answer(&mut rig, 1);
    rig.pass(8000);
    assert_eq!((taken(&mut rig), rig.read(rig.main).len()), (None, 3));
    assert_eq!(taken(&mut rig), Some(4));
    rig.pass(1500);
    answer(&mut rig, 1);
    assert_eq!(taken(&mut rig), Some(5));
    assert!(matches!(rig.read(rig.main)[..], [Value::Bulk(_)]));

    rig.front.close(rig.main);
    assert_eq!(taken(&mut rig), Some(6));
    rig.solo.speak();
    assert_eq!(taken(&mut rig), Some(6), "a reply that is dropped is taken too");
    assert_eq!(rig.open(), rig.main);
    rig.send(rig.main, "GET a");
    assert_eq!(taken(&mut rig), Some(7), "the session's numbers go on");
}

#[test]
fn a_long_run_of_replies_takes_as_long_as_it_needs() {
    let mut rig = Rig::new();
    rig.call(&["SET", "a", &"x".repeat(1 << 20)]);
    rig.solo.is_silent = true;
    rig.send(rig.main, &"GET a;".repeat(5));
    for _ in 0..5 {
        rig.pass(2000);
        rig.solo.replies.push(rig.solo.unspoken.remove(0));
        rig.settle();
        assert!(matches!(rig.read(rig.main)[..], [Value::Bulk(_)]));
    }
    rig.send(rig.main, "GET stuck; GET a");
    rig.pass(2000);
    rig.solo.replies.extend(rig.solo.unspoken.pop());
    rig.pass(500);
    assert_eq!(rig.read(rig.main).len(), 2, "a later reply gives no more time");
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
    assert!(size_of::<Session>() <= 640);
}
