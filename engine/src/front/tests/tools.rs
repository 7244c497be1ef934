//! What operators' tools and libraries ask of a server.

use super::*;

impl Rig {
    fn text(&mut self, command: &str) -> String {
        let reply = self.call(&command.split(' ').collect::<Vec<_>>());
        String::from_utf8_lossy(reply.as_bytes().unwrap()).into()
    }
}

#[test]
fn settings_change_together_and_never_weaken_a_guarantee() {
    let mut rig = Rig::with(Settings { durable: true, ..Settings::default() });
    rig.check(
        "CONFIG SET hash-max-ziplist-value 1kb; CONFIG GET hash-max-listpack-v*",
        "OK; [hash-max-listpack-value 1024]",
    );
    for (name, value) in [
        ("appendfsync", "no"),
        ("appendonly", "no"),
        ("maxmemory-policy", "allkeys-lru"),
        ("HZ", "1"),
        ("activedefrag", "1"),
        ("unheard-of", "1"),
    ] {
        assert_error(rig.call(&["CONFIG", "SET", "hz", "1", name, value]), &format!("'{name}'"));
    }
    rig.check(
        "CONFIG GET hz; CONFIG SET maxmemory-policy noeviction appendonly yes",
        "[hz 10]; OK",
    );
}

#[test]
fn what_acts_on_others_needs_the_admin_password_if_there_is_one() {
    let commands =
        "CONFIG SET hz 1; CONFIG RESETSTAT; CLIENT KILL ID 9; CLIENT UNBLOCK 9; SLOWLOG RESET";
    let (password, allowed) = (Some(Secret::new("p")), "OK; OK; 0; 0; OK");
    let mut rig = Rig::with(Settings { admin_password: password.clone(), ..Settings::default() });
    rig.check(commands, &["NOPERM"; 5].join("; "));
    rig.check(&format!("AUTH admin p; {commands}"), &format!("OK; {allowed}"));
    let mut rig = Rig::with(Settings { password, ..Settings::default() });
    rig.check(commands, &["NOAUTH"; 5].join("; "));
    rig.check(&format!("AUTH p; {commands}"), &format!("OK; {allowed}"));
}

#[test]
fn clients_are_listed_unblocked_and_killed() {
    let mut rig = Rig::new();
    let waiter = rig.client("BLPOP a 0; BLPOP a 0; BLPOP a 0", "");
    let subscriber = rig.client("SUBSCRIBE a", "[subscribe a 1]");
    assert!(rig.text("CLIENT LIST ID 2").contains(" flags=b "));
    assert!(rig.text("CLIENT LIST TYPE pubsub").starts_with("id=3 "));
    rig.check("CLIENT UNBLOCK 1; CLIENT UNBLOCK 2", "0; 1");
    rig.check("CLIENT UNBLOCK 2 ERROR", "1");
    assert_eq!(rig.transcript(waiter), "nil; UNBLOCKED");
    rig.check("CLIENT KILL TYPE pubsub; CLIENT KILL 127.0.0.1:1", "1; ERR");
    rig.check("PUBLISH a 1", "0");
    assert!(rig.front.is_finished(subscriber) && !rig.front.is_finished(waiter));
    rig.check("CLIENT KILL TYPE normal; RPUSH a 1", "1; 1");
    rig.check("LLEN a; CLIENT KILL ID 1 SKIPME no; PING", "1; 1");
    assert!(rig.front.is_finished(waiter) && rig.front.is_finished(rig.main));
}

#[test]
fn replies_can_be_left_out() {
    let mut rig = Rig::new();
    rig.check(
        "INCR a; CLIENT REPLY OFF; INCR a; NONSENSE; PING; CLIENT REPLY ON; INCR a",
        "1; OK; 3",
    );
    rig.check("CLIENT REPLY SKIP; INCR a; INCR a; CLIENT REPLY SKIP; BLPOP b 0.01; PING", "5");
    rig.pass(10);
    assert_eq!(rig.transcript(rig.main), "PONG");
}

#[test]
fn commands_errors_and_slow_replies_are_counted() {
    let mut rig = Rig::new();
    rig.check("SET a x; INCR a; INCR; LPOP a; SLOWLOG LEN", "OK; ERR; ERR; WRONGTYPE; 0");
    rig.solo.is_silent = true;
    rig.send(rig.main, "GET a");
    rig.pass(1500);
    rig.solo.speak();
    rig.check("PING", "x; PONG");
    rig.check("SLOWLOG GET", "[[0 1800000001 1500000 [get] 127.0.0.1:9 ]]");
    let info = rig.text("INFO commandstats errorstats");
    for line in [
        "cmdstat_incr:calls=1,usec=0,usec_per_call=0.00,rejected_calls=1,failed_calls=1",
        "errorstat_ERR:count=2",
        "errorstat_WRONGTYPE:count=1",
    ] {
        assert!(info.lines().any(|it| it == line), "{info}");
    }
    rig.check("CONFIG RESETSTAT", "OK");
    assert!(!rig.text("INFO everything").contains("errorstat_"));
}

#[test]
fn keys_are_found_wherever_they_are() {
    let mut rig = Rig::new();
    rig.check(
        "COMMAND GETKEYS XREAD COUNT 1 STREAMS a b 0 0; COMMAND GETKEYS BLPOP a b 0",
        "[a b]; [a b]",
    );
    rig.check("COMMAND GETKEYS LMPOP 2 a LEFT; COMMAND GETKEYS PUBLISH a b", "ERR; ERR");
    rig.check("ROLE; WAIT 1 0; WAIT 1 -1; WAITAOF 0 x 0", "[master 0 []]; 0; ERR; ERR");
}
