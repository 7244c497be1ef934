//! `plan`, `place` and `check`, as scripts use them.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};

fn planner(arguments: &str, input: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_kcensus"));
    command
        .args(arguments.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    child.wait_with_output().unwrap()
}

fn succeed(arguments: &str, input: &str) -> String {
    let output = planner(arguments, input);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn report(arguments: &str) -> Value {
    serde_json::from_str(&succeed(&format!("{arguments} --json"), "")).unwrap()
}

#[test]
fn plan_prints_the_promised_object() {
    let plan = report("plan aws-nh-7 --objective p50 --pareto");
    assert_eq!((&plan["objective_ms"], &plan["mean_ms"]), (&json!(117.0), &json!(122.604)));
    assert!(plan["optimal"] == true && plan["solve_ms"].is_f64());
    let tokyo = &plan["proposers"][0];
    assert_eq!([&tokyo["region"], &tokyo["delegate"]], ["ap-northeast-1"; 2]);
    assert!(tokyo["latency_ms"] == 141.0 && tokyo["messages"] == 9);
    assert_eq!(tokyo["requirement"].as_object().unwrap().len(), 4);
    for baseline in ["multipaxos", "epaxos", "swiftpaxos", "pando", "paxos", "fastpaxos"] {
        assert!(plan["baselines"][baseline]["mean_ms"].as_f64().unwrap() > 140.0);
    }
    assert_eq!(plan["baselines"]["multipaxos"]["leader"], "ca-central-1");
    assert_eq!(plan["pareto"]["combinations"].as_array().unwrap().len(), 4);
}

#[test]
fn flags_reach_the_solver() {
    assert_eq!(report("plan aws-nh-7 --f 1")["mean_ms"], 104.874);
    assert_eq!(report("plan aws-random-31 --first 3")["mean_ms"], 112.377);
    assert_eq!(
        report("plan aws-nh-7 --weights ap-northeast-1=100")["proposers"][0]["latency_ms"],
        128.0
    );
    let pair = "plan aws-nh-7 --regions eu-west-1,eu-south-1 --clients eu-west-1 --hop-ms 0.5";
    assert_eq!(report(pair)["proposers"][0]["latency_ms"], 29.61);
    assert_eq!(report("plan aws-nh-7 --down eu-west-1")["proposers"][5]["region"], "eu-west-1");
    assert_ne!(report("plan aws-nh-7 --down eu-west-1")["proposers"][5]["delegate"], "eu-west-1");
    let hasty = report("plan aws-nh-7 --max-steps 0");
    assert!(hasty["optimal"] == false && hasty["gap_ms"].as_f64().unwrap() > 0.0);
}

#[test]
fn the_table_lines_up() {
    let text = succeed("plan -", "rtt_ms,東京,b\n東京,0,10\nb,10,0");
    assert!(text.contains("\nms    KCensus  floor  Swift"), "{text}");
    assert!(text.contains("\n東京    10.00  10.00  "), "{text}");
}

#[test]
fn two_replicas_wait_for_each_other_unless_f_is_zero() {
    let table = "from,to,rtt_ms\na,b,10\nb,c,100\na,c,106";
    let summary = |arguments| succeed(arguments, table);
    let both = "Replicas: a, b (f = 0: no crash is tolerated, and each write is on both).\nThe mean write latency is";
    assert!(summary("plan - --first 2").starts_with(&format!("{both} 10.00 ms")));
    assert!(summary("place - --replicas 2").starts_with(&format!("{both} 42.67 ms")));
    assert!(summary("plan - --first 2 --f 0").contains("(f = 0).\nThe mean write latency is 5.00"));
    assert!(
        summary("place - --replicas 2 --f 0")
            .contains("b (f = 0).\nThe mean write latency is 36.67")
    );
    succeed("check -", &summary("plan - --clients c --json"));
}

#[test]
fn a_link_that_nobody_measured_is_not_free() {
    let output = planner("plan - --rtt", ",a,b,c,d\na,0,10,0,1\nb,10,0,50,1\nc,0,50,0,1");
    let [text, notes] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(text.contains("The mean write latency is 23.33 ms"), "{text}");
    for note in ["left out: d", "taken as not measured", "taken as broken: a to c, c to a"] {
        assert!(notes.contains(note), "{notes}");
    }
}

#[test]
fn region_names_stay_text_in_the_page() {
    let directory = tempfile::tempdir().unwrap();
    let page = directory.path().join("plan.html");
    let table = "from,to,rtt_ms\n<script>,a&b,10\n<script>,x'y,20\na&b,x'y,30";
    succeed(&format!("plan - --pareto --html {}", page.display()), table);
    let html = std::fs::read_to_string(&page).unwrap();
    assert_eq!(html.matches("<svg").count(), 3);
    assert!(html.contains("&#60;script&#62;"));
    for raw in ["<script", "a&b", "x'y", "http", "NaN"] {
        assert!(!html.contains(raw), "{raw}");
    }

    std::fs::write(&page, table).unwrap();
    assert!(!planner(&format!("plan {0} --html {0}", page.display()), "").status.success());
    assert_eq!(std::fs::read_to_string(&page).unwrap(), table);
}

#[test]
fn a_placement_is_the_plan_with_the_other_regions_as_clients() {
    let placed = report("place aws-nh-7 --replicas 3 --clients eu-west-1");
    let proposers = placed["proposers"].as_array().unwrap();
    let clients = proposers.iter().filter(|p| p["region"] != p["delegate"]);
    let clients: Vec<&str> = clients.map(|p| p["region"].as_str().unwrap()).collect();
    assert!(placed["optimal"] == true && clients.len() == 4 && clients.contains(&"eu-west-1"));
    assert_eq!(
        placed["proposers"],
        report(&format!("plan aws-nh-7 --clients {}", clients.join(",")))["proposers"]
    );
    assert_eq!(report("place aws-random-31 --replicas 9 --max-steps 1000")["optimal"], false);
}

#[test]
fn check_passes_a_plan_and_names_a_pair_that_fails() {
    let plan = succeed("plan aws-nh-7 --clients us-west-2 --json", "");
    assert!(
        succeed("check -", &plan).contains("All 7 requirements are valid and compatible for f = 2")
    );
    let apart = "replicas = ['a', 'b', 'c']\n[requirements]\na = { a = ['a'], b = ['b'] }\nc = { c = ['c'], b = ['b'] }";
    let output = planner("check -", apart);
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        text.starts_with("a and c are not compatible") && text.contains("1 more witness."),
        "{text}"
    );
    let verdict: Value = serde_json::from_slice(&planner("check - --json", apart).stdout).unwrap();
    assert!(
        verdict["valid"] == true
            && verdict["compatible"] == false
            && verdict["flaws"][0]["lacking"] == 1
    );
    succeed("check - --f 0", apart);
}

#[test]
fn bad_arguments_name_the_cause() {
    for (arguments, cause) in [
        ("plan aws-nh7", "did you mean aws-nh-7"),
        ("plan .", "cannot read ."),
        ("plan aws-nh-7 --down eu-wset-1", "the nearest name is `eu-west-1`"),
        ("plan aws-nh-7 --down eu-west-1,eu-west-1", "duplicate region"),
        ("plan aws-nh-7 --down eu-west-1 --clients eu-west-1", "hosts no replica"),
        ("plan aws-nh-7 --f 0 --down eu-west-1", "tolerates at most 0"),
        ("plan aws-nh-7 --f 4", "needs at least 9 replicas"),
        ("plan aws-nh-7 --first 2 --f 1", "needs at least 3 replicas"),
        ("place aws-nh-7 --replicas 2 --f 1", "needs at least 3 replicas"),
        ("plan aws-nh-7 --first 0", "1 to 7"),
        ("plan aws-nh-7 --first 2 --clients us-west-2", "not among the regions"),
        ("plan aws-nh-7 --objective p0", "no objective"),
        ("plan aws-nh-7 --weights eu-west-1", "REGION=NUMBER"),
        ("plan aws-nh-7 --weights eu-west-1=nan", "zero or more"),
        ("plan aws-nh-7 --first 1 --weights ap-northeast-1=0", "more than zero"),
        ("plan aws-nh-7 --hop-ms -1", "0 to 60000"),
        ("plan aws-nh-7 --rtt", "one-way"),
        ("place aws-nh-7 --replicas 8", "7 regions can host"),
    ] {
        let output = planner(arguments, "");
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(),
            "{arguments}"
        );
        assert!(message.contains(cause), "{arguments}: {message}");
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = Command::new(env!("CARGO_BIN_EXE_kcensus"));
    let output = command.args(["plan", "aws-nh-7"]).stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}
