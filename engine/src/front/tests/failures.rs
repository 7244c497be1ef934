//! The time limit, and which errors invite a client to send a command again.

use Failure::{NotApplied, Unknown};

use super::*;

/// When every request must have its answer, under default settings.
const LIMIT_MS: u64 = 2500;

#[test]
fn a_failure_says_whether_the_command_may_have_been_applied() {
    for (command, outcomes, expected) in [
        ("SET a 1", &[Some(NotApplied)][..], "TRYAGAIN"),
        ("SET a 1", &[Some(Unknown)], "UNKNOWN"),
        ("GET a", &[Some(Unknown)], "TRYAGAIN"),
        ("MGET a b", &[Some(NotApplied)], "TRYAGAIN"),
        ("MSET a 1 b 2", &[Some(NotApplied)], "TRYAGAIN"),
        ("DEL a b", &[Some(Unknown)], "UNKNOWN"),
        ("FLUSHALL", &[Some(Unknown)], "UNKNOWN"),
        ("KEYS *", &[Some(Unknown)], "TRYAGAIN"),
        ("WATCH a; MULTI; SET a 1; EXEC", &[Some(NotApplied)], "TRYAGAIN; OK; QUEUED; EXECABORT"),
    ] {
        let mut rig = Rig::new();
        rig.send_failing(command, outcomes);
        assert_eq!(rig.transcript(rig.main), expected, "{command}");
        rig.check("MSET x 1 y 2; MGET y x", "OK; [2 1]");
    }
}

#[test]
fn no_error_that_clients_retry_comes_ahead_of_a_write_that_may_be_applied() {
    let no = Some(NotApplied);
    for (commands, outcomes, expected) in [
        ("INCR a; INCR b", &[no][..], "UNKNOWN; 1"),
        ("GET a; PING; INCR b", &[no], "UNKNOWN; PONG; 1"),
        ("MGET a b; INCR c", &[no], "UNKNOWN; 1"),
        ("INCR a; INCR b; INCR c", &[no, Some(Unknown), no], "UNKNOWN; UNKNOWN; TRYAGAIN"),
        ("INCR a; MSET b 1 c 1", &[no], "UNKNOWN; OK"),
        ("INCR a; FLUSHALL", &[no], "UNKNOWN; OK"),
        // The last write has not run when the first fails.
        ("INCR a; DBSIZE; INCR b", &[no], "UNKNOWN; 1; 1"),
        ("GET a; MULTI; INCR b", &[no], "UNKNOWN; OK; QUEUED"),
        ("INCR a; INCR b; GET c", &[no, no], "TRYAGAIN; TRYAGAIN; nil"),
        ("INCR a; INCR b", &[None, no], "1; TRYAGAIN"),
    ] {
        let mut rig = Rig::new();
        rig.send_failing(commands, outcomes);
        assert_eq!(rig.transcript(rig.main), expected, "{commands}");
    }
}

#[test]
fn nor_ahead_of_input_that_is_incomplete_or_still_in_the_socket() {
    let rests: [fn(&mut Rig); 2] = [
        |rig| rig.send_bytes(rig.main, b"INCR"),
        |rig| rig.front.set_unread(rig.main, Some(rig.clock.now)),
    ];
    for (rest, command) in rests.into_iter().flat_map(|it| [(it, "INCR a"), (it, "PING")]) {
        let mut rig = Rig::new();
        rig.solo.unavailable = Some("no quorum");
        rig.send_failing(command, &[Some(NotApplied)]);
        rest(&mut rig);
        rig.settle();
        let [Value::Error(text)] = &rig.read(rig.main)[..] else { panic!() };
        assert!(text.starts_with("UNKNOWN ") && was_not_applied(text), "{text}");
    }
    assert!(!was_not_applied(&String::from_utf8_lossy(&refusal::UNKNOWN[1..])));
}

#[test]
fn what_follows_a_failed_ping_fails_too_until_the_node_serves() {
    let mut rig = Rig::new();
    rig.solo.unavailable = Some("no quorum");
    rig.check("PING; INCR a", "CLUSTERDOWN; CLUSTERDOWN");
    rig.check("INCR a", "CLUSTERDOWN");
    let other = rig.open();
    rig.check_on(other, "MULTI; PING; INCR b; EXEC", "OK; QUEUED; QUEUED; [PONG 1]");
    rig.solo.unavailable = None;
    rig.check("INCR a", "1");
}

#[test]
fn a_request_is_answered_in_time_though_the_protocol_is_silent() {
    let mut rig = Rig::new();
    rig.solo.is_silent = true;
    rig.send(rig.main, "INCR a; GET a");
    rig.pass(2300);
    assert_eq!(rig.transcript(rig.main), "", "the protocol's own answer would say more");
    rig.pass(LIMIT_MS - 2300);
    assert_eq!(rig.transcript(rig.main), "UNKNOWN; TRYAGAIN");

    rig.front.close(rig.main);
    let next = rig.open();
    assert_ne!(next, rig.main, "its tickets are still out");
    rig.solo.speak();
    rig.check_on(next, "ECHO mine", "mine");
    assert_eq!((rig.open(), rig.front.counters().in_flight_bytes), (rig.main, 0));
}

#[test]
fn waiting_in_the_front_counts_toward_the_time_limit() {
    let limited = |limits| {
        let mut rig = Rig::limited(limits);
        rig.solo.is_silent = true;
        rig
    };
    for (mut rig, commands, expected) in [
        (limited(Limits::default()), "INCR a; DBSIZE; INCR a", "UNKNOWN; TRYAGAIN; TRYAGAIN"),
        (
            limited(Limits { pipeline_requests: 2, ..Limits::default() }),
            "INCR a; INCR a; INCR a",
            "UNKNOWN; UNKNOWN; TRYAGAIN",
        ),
        (
            limited(Limits { in_flight_requests: 1, ..Limits::default() }),
            "INCR a; MULTI; INCR a; EXEC; EXEC",
            "UNKNOWN; OK; QUEUED; TRYAGAIN; TRYAGAIN",
        ),
        (
            limited(Limits { in_flight_requests: 1, ..Limits::default() }),
            "INCR a; WATCH a; MULTI",
            "UNKNOWN; UNKNOWN; OK",
        ),
    ] {
        rig.send(rig.main, commands);
        rig.pass(LIMIT_MS);
        assert_eq!(rig.transcript(rig.main), expected, "{commands}");
    }

    let mut rig = limited(Limits::default());
    rig.front.set_congested(true);
    rig.send(rig.main, "PING; INCR a");
    rig.pass(1900);
    rig.front.set_congested(false);
    rig.pass(LIMIT_MS - 1900);
    assert_eq!(rig.transcript(rig.main), "PONG; UNKNOWN");
}

#[test]
fn so_does_waiting_in_the_socket_unless_the_connection_is_being_served() {
    for (is_silent, expected) in [(true, "UNKNOWN; TRYAGAIN; TRYAGAIN"), (false, "1; 2; 3")] {
        let mut rig = Rig::limited(Limits { in_flight_requests: 1, ..Limits::default() });
        rig.solo.is_silent = true;
        rig.send(rig.main, "INCR a; INCR a");
        rig.front.set_unread(rig.main, Some(rig.clock.now));
        rig.pass(1500);
        if !is_silent {
            rig.solo.speak();
        }
        rig.pass(700);
        rig.send(rig.main, "INCR a");
        rig.front.set_unread(rig.main, None);
        rig.pass(LIMIT_MS - 2200);
        assert_eq!(rig.transcript(rig.main), expected);
    }
}

#[test]
fn an_unread_error_gives_no_more_time_to_the_commands_that_waited_behind_it() {
    let limits = Limits { pipeline_requests: 1, reply_buffer_bytes: 10, ..Limits::default() };
    let mut rig = Rig::limited(limits);
    rig.solo.is_silent = true;
    rig.send(rig.main, "INCR a; INCR a");
    rig.pass(LIMIT_MS + 200);
    assert_eq!(rig.transcript(rig.main), "UNKNOWN");
    assert_eq!(rig.transcript(rig.main), "TRYAGAIN");
}

#[test]
fn nor_does_one_that_is_read_at_once() {
    let limits = Limits { pipeline_requests: 1, reply_buffer_bytes: 10, ..Limits::default() };
    for failed_ms in 1_000..1_200 {
        let mut rig = Rig::limited(limits);
        rig.solo.is_silent = true;
        rig.send(rig.main, "INCR a; INCR a");
        rig.pass(failed_ms);
        let (ticket, _) = rig.solo.unspoken.remove(0);
        rig.solo.replies.push((ticket, Err(Failure::Unknown)));
        rig.pass(1);
        assert_eq!(rig.transcript(rig.main), "UNKNOWN");
        rig.pass(LIMIT_MS - failed_ms);
        assert_eq!(rig.transcript(rig.main), "UNKNOWN", "at {failed_ms} ms");
    }
}

#[test]
fn commands_wait_for_the_cluster_s_time_within_their_limit() {
    let mut rig = Rig::new();
    rig.solo.clock_lag_ms = None;
    let other = rig.open();
    rig.check_on(other, "PING; ECHO up", "CLUSTERDOWN; up");
    rig.send(rig.main, "SET a 1 EX 9");
    rig.pass(LIMIT_MS);
    assert_eq!(rig.transcript(rig.main), "TRYAGAIN");
    rig.send(rig.main, "TIME; SET a 1 EX 9");
    rig.pass(500);
    assert_eq!(rig.solo.accesses, []);
    rig.solo.clock_lag_ms = Some(0);
    rig.pass(100);
    assert!(rig.transcript(rig.main).ends_with("]; OK"));
}

#[test]
fn a_node_that_refuses_for_good_says_so_at_once() {
    let mut rig = Rig::new();
    rig.solo.is_silent = true;
    rig.send(rig.main, "INCR a; GET a");
    (rig.solo.unavailable, rig.solo.refuses) = (Some("it is no member"), true);
    rig.front.follow(&Protocol::status(&rig.solo));
    rig.pass(100);
    assert_eq!(rig.transcript(rig.main), "UNKNOWN; CLUSTERDOWN");
    assert_error(rig.call(&["SET", "a", "1"]), "CLUSTERDOWN it is no member");
    rig.check("READONLY; GET a; PING; ECHO up", "OK; CLUSTERDOWN; CLUSTERDOWN; up");
    assert_eq!(rig.solo.accesses.len(), 2);
}

#[test]
fn a_node_serves_as_soon_as_it_is_a_member() {
    let mut rig = Rig::new();
    (rig.solo.unavailable, rig.solo.refuses) = (Some("it is no member"), true);
    rig.front.follow(&Protocol::status(&rig.solo));
    (rig.solo.unavailable, rig.solo.refuses) = (None, false);
    rig.check("INCR a", "1");
}
