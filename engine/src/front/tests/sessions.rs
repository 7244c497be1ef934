//! Order, failures, logins and the ends of connections.

use super::*;

#[test]
fn pipelined_commands_fly_together_and_are_answered_in_order() {
    let mut rig = Rig::new();
    rig.send(rig.main, "SET a 1; PING; INCR a; NOPE; MGET a b a; GET a");
    assert_eq!(rig.solo.replies.len(), 4);
    assert_eq!(rig.front.take_changed(), None);
    assert_eq!(rig.transcript(rig.main), "OK; PONG; 2; ERR; [2 nil 2]; 2");
    assert_eq!((rig.front.take_changed(), rig.front.take_changed()), (Some(rig.main), None));
}

#[test]
fn a_closed_session_s_replies_reach_nobody_else() {
    let mut rig = Rig::new();
    rig.send(rig.main, "SET a secret; GET a");
    rig.front.close(rig.main);
    let next = rig.open();
    rig.check_on(next, "ECHO mine", "mine");
    assert_eq!(rig.open(), rig.main, "its place is free once its replies have come");
    let Counters { in_flight_requests, in_flight_bytes, buffered_bytes, connections, .. } =
        rig.front.counters();
    assert_eq!((in_flight_requests, in_flight_bytes, buffered_bytes, connections), (0, 0, 0, 2));
}

#[test]
fn a_connection_ends_only_after_its_replies() {
    for (last, expected) in
        [("QUIT", "1; OK"), ("*1\r\n:\r", "1; ERR"), ("POST / HTTP/1.1", "1; ERR")]
    {
        let mut rig = Rig::new();
        rig.send(rig.main, &format!("INCR a;{last};INCR a"));
        assert!(!rig.front.is_finished(rig.main) && !rig.front.wants_input(rig.main));
        assert_eq!(rig.transcript(rig.main), expected);
        assert!(rig.front.is_finished(rig.main));
        let other = rig.open();
        rig.check_on(other, "GET a", "1");
    }
}

#[test]
fn draining_answers_what_has_arrived() {
    let mut rig = Rig::limited(Limits { pipeline_requests: 1, ..Limits::default() });
    let idle = rig.open();
    rig.send(rig.main, "INCR a; INCR a; INCR a");
    rig.front.drain();
    assert_eq!(rig.front.take_changed(), Some(idle));
    assert!(rig.front.is_finished(idle) && !rig.front.is_finished(rig.main));
    assert_eq!(rig.transcript(rig.main), "1; 2; 3");
    assert!(rig.front.is_finished(rig.main));
    assert!(rig.front.open(([127, 0, 0, 1], 9).into()).is_err());
}

#[test]
fn a_scan_waits_for_earlier_commands_and_holds_up_later_ones() {
    let mut rig = Rig::new();
    rig.send(rig.main, "SET a 1; DBSIZE; SET b 1");
    assert_eq!(rig.solo.accesses, [Access::Write]);
    rig.turn();
    assert_eq!(rig.solo.accesses, [Access::Write, Access::Scan]);
    assert_eq!(rig.transcript(rig.main), "OK; 1; OK");
}

#[test]
fn readonly_reads_locally_but_never_overtakes_its_own_writes() {
    let mut rig = Rig::new();
    rig.check("GET a; READONLY; GET a; SET a 1; GET a", "nil; OK; nil; OK; 1");
    rig.check("GET a; WATCH a; GET a; UNWATCH; READWRITE; GET a", "1; OK; 1; OK; OK; 1");
    use Access::{LocalRead, Read, Write};
    assert_eq!(rig.solo.accesses, [Read, LocalRead, Write, Read, LocalRead, Read, Read, Read]);
}

#[test]
fn a_node_without_a_quorum_fails_health_checks() {
    let mut rig = Rig::new();
    let replication = |rig: &mut Rig| show(&rig.call(&["INFO", "replication"]));
    assert!(replication(&mut rig).contains("kcensus_available:1"));
    rig.solo.unavailable = Some("no quorum");
    rig.pass(100);
    let info = replication(&mut rig);
    assert!(info.contains("role:master") && info.contains("kcensus_available:0"), "{info}");
    rig.check("PING; READONLY; PING", "CLUSTERDOWN; OK; PONG");
}

fn guarded(password: Option<&str>, admin_password: Option<&str>) -> Rig {
    let (password, admin_password) = (password.map(Secret::new), admin_password.map(Secret::new));
    Rig::with(Settings { password, admin_password, ..Settings::default() })
}

#[test]
fn a_password_guards_every_command() {
    let mut rig = guarded(Some("open"), Some("sesame"));
    for spec in specs().filter(|spec| !["auth", "hello", "quit", "reset"].contains(&spec.name)) {
        let mut words = (0..16).map(|extra| [vec![spec.name], vec!["1"; extra]].concat());
        assert_error(rig.call(&words.find(|words| spec.takes(words.len())).unwrap()), "NOAUTH");
    }
    rig.check(
        "HELLO 3; AUTH ope; AUTH sesame; AUTH admin open; AUTH other open; GET a",
        "NOAUTH; WRONGPASS; WRONGPASS; WRONGPASS; WRONGPASS; NOAUTH",
    );
    rig.check("AUTH open; GET a; RESET; GET a", "OK; nil; RESET; NOAUTH");
    assert!(matches!(rig.call(&["HELLO", "3", "AUTH", "default", "open"]), Value::Map(_)));
    assert!(!format!("{:?}", rig.front.shared.settings).contains("sesame"));
}

#[test]
fn a_stranger_cannot_make_a_node_buffer_much() {
    let mut rig = guarded(Some("open"), None);
    rig.check("*2\r\n$100000\r", "NOAUTH");
    assert!(rig.front.is_finished(rig.main));
}

#[test]
fn administration_needs_its_own_password() {
    for (password, admin_password, login, allowed) in [
        (None, None, "PING", true),
        (None, Some("sesame"), "PING", false),
        (None, Some("sesame"), "AUTH default sesame", false),
        (None, Some("sesame"), "AUTH admin sesame", true),
        (Some("open"), None, "AUTH open; AUTH admin open", false),
        (Some("open"), Some("sesame"), "AUTH open", false),
        (Some("open"), Some("sesame"), "AUTH admin sesame", true),
    ] {
        let mut rig = guarded(password, admin_password);
        rig.send(rig.main, login);
        rig.transcript(rig.main);
        rig.check("KCENSUS DUMP", if allowed { "view" } else { "NOPERM" });
        rig.send(rig.main, "KCENSUS status; KCENSUS MEMBER x; PING");
        let calls: Vec<_> = std::iter::from_fn(|| rig.front.take_admin()).collect();
        assert_eq!((calls.len(), &*calls[0].arguments[0]), (1 + usize::from(allowed), "status"));
        calls.get(1).inspect(|call| rig.front.refuse(call.ticket, "no such member"));
        rig.front.reply(calls[0].ticket, Ok(b"fine"));
        assert_eq!(
            rig.transcript(rig.main),
            if allowed { "fine; ERR; PONG" } else { "fine; NOPERM; PONG" }
        );
    }
}

#[test]
fn clients_are_listed_by_their_own_addresses() {
    let mut rig = Rig::new();
    let (proxied, gone) = (rig.open(), rig.open());
    rig.front.relocate(proxied, ([192, 0, 2, 1], 80).into());
    rig.front.close(gone);
    rig.check_on(proxied, "CLIENT SETNAME far", "OK");
    let list = show(&rig.call(&["CLIENT", "LIST"]));
    assert!(list.contains("id=1 ") && list.contains("id=2 addr=192.0.2.1:80 name=far "), "{list}");
    assert!(!list.contains("id=3 "));
}
