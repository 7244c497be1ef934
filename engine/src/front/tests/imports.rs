use super::*;

/// Runs commands as a step, and checks the reply to `EXEC`.
fn step(rig: &mut Rig, head: &str, commands: &str, expected: &str) {
    let queued = "; QUEUED".repeat(1 + commands.split("; ").count());
    let transaction = format!("MULTI; IMPORT STEP {head}; {commands}; EXEC");
    rig.check(&transaction, &format!("OK{queued}; {expected}"));
}

#[test]
fn nothing_is_served_until_the_last_step() {
    let mut rig = Rig::new();
    rig.check("IMPORT BEGIN job", "OK");
    step(&mut rig, "job 1 - loading", "SET a 1; SET b 2", "OK");
    for command in ["GET a", "MGET a b", "SET a 2", "DEL a b", "DBSIZE", "KEYS *", "FLUSHALL"] {
        rig.check(command, "LOADING");
    }
    rig.check("MULTI; IMPORT STATUS; GET a; EXEC", "OK; QUEUED; QUEUED; LOADING");
    step(&mut rig, "job 2 - serving", "SET c 3", "OK");
    rig.check("MGET a b c; IMPORT BEGIN other; IMPORT ABORT; DBSIZE", "[1 2 3]; ERR; 0; 3");
}

#[test]
fn a_step_runs_once_in_turn_and_whole() {
    let mut rig = Rig::new();
    rig.check("IMPORT BEGIN job", "OK");
    step(&mut rig, "job 1 one serving", "INCR n", "OK");
    step(&mut rig, "job 1 one serving", "INCR n", "OK");
    step(&mut rig, "job 3 three serving", "INCR n", "ERR");
    step(&mut rig, "job 2 two serving", "INCR n; FLUSHALL; SET s 1; LPUSH s 1", "ERR");
    rig.check("MGET n s; IMPORT STATUS", "[1 nil]; [job one 1 0 0]");
}

#[test]
fn a_second_job_or_an_abort_takes_back_the_first() {
    let mut rig = Rig::new();
    let digest = |reply: Value| reply.as_bytes().unwrap().escape_ascii().to_string();
    let own = digest(rig.call(&["SCRIPT", "LOAD", "return 1"]));
    rig.check("IMPORT BEGIN first", "OK");
    step(&mut rig, "first 1 - loading", "SET a 1; SCRIPT FLUSH", "OK");
    rig.check("IMPORT BEGIN second; IMPORT ABORT first", "OK; 0");
    step(&mut rig, "first 2 - serving", "SET b 1", "ERR");
    step(&mut rig, "second 1 - loading", "SET c 1", "OK");
    rig.check("IMPORT STATUS; IMPORT ABORT; DBSIZE", "[second - 1 1 0]; 1; 0");
    rig.check(&format!("SCRIPT EXISTS {own}"), "[1]");
}

#[test]
fn a_followed_key_expires_only_when_its_source_says_so() {
    let mut rig = Rig::new();
    rig.check("IMPORT BEGIN job source", "OK");
    step(&mut rig, "job 1 - serving", "SET n 5 PXAT 1000; SET old 1 PXAT 1000", "OK");
    (0..5).for_each(|_| rig.pass(1000));
    step(&mut rig, "job 2 - serving", "INCR n; PERSIST n", "OK");
    rig.check("GET n; DBSIZE", "6; 2");
    (0..5).for_each(|_| rig.pass(100_000));
    rig.check("DBSIZE", "1");
}

#[test]
fn a_copy_is_replaced_only_if_nothing_else_has_changed_it() {
    let mut rig = Rig::new();
    rig.check("IMPORT BEGIN first source", "OK");
    step(&mut rig, "first 1 - serving", "SET a 1", "OK");
    rig.check("IMPORT BEGIN second elsewhere; IMPORT BEGIN second source", "ERR; OK");
    step(&mut rig, "second 1 here serving", "SET b 1", "OK");
    rig.check("SET c 1; IMPORT CLAIM third", "OK; [third here 2 0 1]");
    step(&mut rig, "second 2 - serving", "SET d 1", "ERR");
    rig.check("IMPORT BEGIN fourth source; MGET a b c d", "ERR; [nil 1 1 nil]");
}

#[test]
fn the_stored_forms_are_fixed() {
    let logged = |words: &[&str]| translate(words, 0, 0).unwrap().bytes;
    for (command, op) in [
        ("IMPORT STATUS", &b"\x80\x05\x00"[..]),
        ("IMPORT BEGIN j s", b"\x80\x05\x01\x01j\x01s"),
        ("IMPORT CLAIM j", b"\x80\x05\x02\x01j"),
        ("IMPORT STEP j 7 p serving", b"\x80\x05\x03\x01j\x07\x01p\x01"),
        ("IMPORT ABORT", b"\x80\x05\x04\x00"),
    ] {
        // A stamp and a seed follow.
        let tail = [op, b"\0\0"].concat();
        assert!(logged(&Vec::from_iter(command.split(' '))).ends_with(&tail), "{command}");
    }
}
