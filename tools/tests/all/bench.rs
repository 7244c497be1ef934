//! `kcensus bench` on real processes. A busy machine only adds time, so no bound is an upper one.

use std::fs;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use kcensus_engine::client::Credential;
use kcensus_engine::front::Secret;
use kcensus_engine::runtime::local::{Layout, LocalCluster};
use rustix::process::Signal;
use serde_json::Value;

use crate::nodes::{
    BINARY, PATIENCE, assert_fails, bulk, call, eventually, launch, signal, success,
};

const BRIEF: &str = "--rate 300 --warmup 0.2 --duration 0.5";

fn bench(line: &str) -> Value {
    let line = format!("bench {line} --json");
    serde_json::from_str(&success(&Vec::from_iter(line.split(' ')))).unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

#[test]
fn every_protocol_serves_every_region_with_a_replica_down() {
    for protocol in ["kcensus", "swiftpaxos", "epaxos", "pando", "multipaxos"] {
        let run = bench(&format!(
            "run aws-nh-7 --first 3 --down ap-south-1 --memory --protocol {protocol} --reads 0.5 {BRIEF}"
        ));
        assert_eq!(run["errors"], 0, "{run}");
        assert!(
            number(&run["write"]["mean_ms"]) > 0.98 * number(&run["cluster"]["planned_mean_ms"]),
            "{run}"
        );
        assert_eq!(run["regions"][1]["region"], "ap-south-1");
        assert!(number(&run["regions"][1]["read"]["p50_ms"]) > 60.0, "{run}");
        assert!(number(&run["bytes_per_request_per_replica"]) > 8.0, "{run}");
    }
}

#[test]
fn generators_start_together_and_their_results_merge() {
    let (directory, cluster) = launch(1, |_| {});
    let (out, target) = (directory.path().display(), cluster.nodes[0].address());
    let start_at = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 10;
    let generate = |part| {
        bench(&format!(
            "run --target {target} {BRIEF} --part {part}/2 --start-at {start_at} --out {out}/{part}"
        ))
    };
    let parts = std::thread::scope(|scope| {
        [1, 2].map(|part| scope.spawn(move || generate(part))).map(|thread| thread.join().unwrap())
    });

    let merged = bench(&format!("merge {out}/1 {out}/2 --out {out}/both"));
    let count = |run: &Value| number(&run["write"]["count"]);
    assert_eq!(count(&merged), count(&parts[0]) + count(&parts[1]));
    assert_fails(&["bench", "merge", &format!("{out}/1"), &format!("{out}/1")], "repeats");
    for file in ["summary.json", "runs.csv", "latency.hlog"] {
        let text = fs::read_to_string(directory.path().join("both").join(file)).unwrap();
        assert!(text.contains("kcensus bench merge") && text.contains("vCPU"), "{file}: {text}");
    }
}

#[test]
fn a_target_that_holds_other_keys_is_not_written_to_unless_forced() {
    let (_directory, cluster) = launch(1, |_| {});
    let node = &cluster.nodes[0];
    let flags = format!("--target {} {BRIEF} --keys 20", node.address());
    bench(&format!("run {flags} --preload"));
    bench(&format!("run {flags} --value-size 3"));
    for (write, key) in [("SET", "user:1"), ("HSET", "00000021 field"), ("SET", "00000007")] {
        call(node, &format!("{write} {key} precious"));
        let key = key.split(' ').next().unwrap();
        for command in ["run", "run --reads 1 --preload", "curve --max-rate 300"] {
            let line = format!("bench {command} {flags}");
            assert_fails(&Vec::from_iter(line.split(' ')), &format!("such as {key:?}"));
        }
        call(node, &format!("DEL {key}"));
    }
    call(node, "SET 00000007 precious");
    bench(&format!("run {flags} --reads 1"));
    assert_eq!(call(node, "GET 00000007"), bulk("precious"));
    bench(&format!("run {flags} --preload --force"));
    assert_eq!(call(node, "GET 00000007"), bulk("vvvvvvvv"));
}

#[test]
fn a_curve_stops_at_its_highest_rate_and_a_profile_names_each_node() {
    let directory = tempfile::tempdir().unwrap();
    let flags = format!("aws-eu-7 --first 3 --memory {BRIEF} --out {}", directory.path().display());
    let curves = bench(&format!("curve {flags} --max-rate 300 --keys 500 --preload"));
    assert_eq!(curves["curves"][0]["points"].as_array().unwrap().len(), 1);
    assert!(
        fs::read_to_string(directory.path().join("report.html")).unwrap().contains("<polyline")
    );

    let profile = bench(&format!("profile {flags} --no-flame-graph"));
    assert_eq!(profile["nodes"].as_array().unwrap().len(), 3);
}

#[test]
fn repeated_runs_give_medians_and_intervals_in_every_report() {
    let directory = tempfile::tempdir().unwrap();
    let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    let flags = format!(
        "aws-eu-7 --first 3 --memory --warmup 0.1 --duration 0.3 --repeat 3 --out {}",
        directory.path().display()
    );
    let curves = bench(&format!("curve {flags} --rates 400,200 --protocol multipaxos,epaxos"));
    let points = |curve: usize| curves["curves"][curve]["points"].as_array().unwrap().len();
    assert_eq!(read("runs.csv").lines().count(), 1 + (points(0) + points(1)) * 3);
    let point = &curves["curves"][1]["points"][0];
    let [low, median, high] =
        ["low", "median", "high"].map(|it| number(&point["repeated"]["write_mean_ms"][it]));
    assert!(low <= median && median <= high && low < high, "{point}");
    assert_eq!(number(&point["write"]["mean_ms"]), median);
    assert!(read("curve.svg").contains("opacity=\"0.7\""), "there are no whiskers");

    let line = format!("bench run {flags} --protocol multipaxos");
    let text = success(&Vec::from_iter(line.split(' ')));
    assert!(text.contains("3 runs") && text.contains("75% interval"), "{text}");
}

#[test]
fn a_host_that_cannot_keep_up_is_named_at_the_top_of_every_report() {
    let (directory, cluster) = launch(1, |_| {});
    let line = format!(
        "bench curve --target {} --rates 100000000 --warmup 0 --duration 0.02 --out {}",
        cluster.nodes[0].address(),
        directory.path().display()
    );
    let warning = "Warning: the host could not keep up";
    assert!(success(&Vec::from_iter(line.split(' '))).starts_with(warning));
    let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    assert!(read("report.html").contains(&format!("</h1>\n<aside>{warning}")));
    assert!(read("summary.json").split("curves").next().unwrap().contains("could not keep up"));
}

#[test]
fn a_target_may_want_tls_and_a_password() {
    let directory = tempfile::tempdir().unwrap();
    let password = directory.path().join("secret");
    fs::write(&password, "sesame").unwrap();
    let layout = Layout { memory: true, ..Layout::new(directory.path(), &["a".to_owned()]) };
    let mut cluster = LocalCluster::prepare(BINARY.as_ref(), layout).unwrap();
    cluster.encrypt(true).unwrap();
    cluster.nodes[0].config.clients.password_file = Some(password.clone());
    cluster.nodes[0].login.credential = Some(Credential::Client(Secret::new("sesame")));
    cluster.start().unwrap();
    cluster.wait_until_ready(PATIENCE).unwrap();

    let node = &cluster.nodes[0];
    let ca = node.config.tls.as_ref().unwrap().ca.display();
    let flags = format!("run --target {} {BRIEF} --ca {ca}", node.address());
    let large = "--keys 50 --preload --reads 0.5 --value-size 100000";
    let run = bench(&format!("{flags} {large} --password-file {}", password.display()));
    assert!(run["errors"] == 0 && number(&run["read"]["count"]) > 0.0, "{run}");
    assert!(number(&run["peak_rss_mib"]) > 0.0, "{run}");
    let line = format!("bench {flags} --password wrong --force");
    assert_fails(&Vec::from_iter(line.split(' ')), "WRONGPASS");
}

#[test]
fn the_papers_report_can_be_drawn_again_from_its_results() {
    let directory = tempfile::tempdir().unwrap();
    let (out, page) = (directory.path().to_str().unwrap(), directory.path().join("report.html"));
    let results = bench(&format!("paper --quick --only contention --protocol kcensus --out {out}"));
    assert_eq!(results["runs"][1]["workload"]["dist"], "zipf");

    let drawn = fs::read_to_string(&page).unwrap();
    assert_eq!(drawn.matches("<svg").count(), 5);
    fs::remove_file(&page).unwrap();
    success(&["bench", "paper", "--redraw", out]);
    assert_eq!(fs::read_to_string(&page).unwrap(), drawn);
}

#[test]
fn ctrl_c_leaves_no_process_and_no_file_behind() {
    let directory = tempfile::tempdir().unwrap();
    let nodes = || {
        let commands = fs::read_dir("/proc")
            .unwrap()
            .flat_map(|entry| fs::read(entry?.path().join("cmdline")));
        let ours = directory.path().to_str().unwrap();
        commands.filter(|command| String::from_utf8_lossy(command).contains(ours)).count()
    };
    let mut command = Command::new(BINARY);
    command.args("bench run aws-eu-7 --first 3 --duration 100".split(' '));
    let child = command.env("TMPDIR", directory.path()).stderr(Stdio::piped()).spawn().unwrap();
    eventually("three nodes run", || nodes() == 3);

    signal(child.id().into(), Signal::INT);
    let output = child.wait_with_output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "error: interrupted\n");
    assert_eq!((nodes(), directory.path().read_dir().unwrap().count()), (0, 0));
}

#[test]
fn bad_input_is_named() {
    for (line, cause) in [
        ("run", "--target"),
        ("run aws-nh-7 --rate 0", "the rate must be"),
        ("run aws-nh-7 --rate nan", "the rate must be"),
        ("run aws-nh-7 --duration -1", "a number of seconds"),
        ("run aws-nh-7 --reads 50", "a share from 0 to 1"),
        ("run aws-nh-7 --keys 3", "cannot be partitioned among 7"),
        ("run aws-nh-7 --down mars", "mars"),
        ("run aws-nh-7 --first 3 --down ap-south-1,ap-northeast-1", "tolerates at most 1"),
        ("run aws-nh-7 --out /dev/null/results", "cannot write results"),
        ("run --target localhost", "HOST:PORT"),
        ("run --target 127.0.0.1:1 --memory", "cannot be used with"),
        ("curve aws-nh-7 --max-rate 10", "the highest rate"),
        ("curve aws-nh-7 --rates 10,0", "the rate must be"),
        ("run aws-nh-7 --repeat 0", "--repeat"),
        ("merge /dev/null", "is not the raw.json"),
    ] {
        assert_fails(&Vec::from_iter(["bench"].into_iter().chain(line.split(' '))), cause);
    }
}
