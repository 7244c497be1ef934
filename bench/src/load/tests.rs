//! The generator against a scripted server. Only lower bounds are put on time.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use kcensus_engine::client::Credential;
use kcensus_engine::front::Secret;

use super::*;

/// Answers each SET or GET as `script` says, given how many came before it on any connection.
/// `None` hangs up. While the script runs, the whole server stands still.
fn server(script: fn(u64) -> Option<&'static str>) -> Target {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let target = Target::plain("here", listener.local_addr().unwrap());
    let served = Arc::new(Mutex::new(0));
    let serve = move |mut stream: TcpStream| {
        for line in BufReader::new(stream.try_clone().ok()?).lines() {
            let reply = match line.ok()?.as_str() {
                "PING" => "+PONG",
                "AUTH" => "-WRONGPASS no",
                "SET" | "GET" => {
                    let mut served = served.lock().unwrap();
                    *served += 1;
                    script(*served - 1)?
                }
                _ => continue,
            };
            stream.write_all(format!("{reply}\r\n").as_bytes()).ok()?;
        }
        Some(())
    };
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let serve = serve.clone();
            thread::spawn(move || serve(stream));
        }
    });
    target
}

fn load() -> Load {
    let (warmup, duration) = (Duration::ZERO, Duration::from_secs(1));
    Load {
        warmup,
        duration,
        drain: Duration::from_secs(60),
        connections: Some(4),
        ..Load::default()
    }
}

fn measure(target: Target, load: &Load) -> Measurement {
    Generator::connect(&[target], load).unwrap().run().unwrap()
}

#[test]
fn the_load_goes_on_while_the_server_is_paused() {
    let target = server(|served| {
        thread::sleep(Duration::from_millis(if served == 100 { 1010 } else { 0 }));
        Some("+OK")
    });
    let summary = measure(target, &load()).summary();
    // A generator that waited for replies would see only four slow requests.
    assert!(summary.write.p50_ms > 400.0 && summary.write.max_ms >= 1000.0, "{summary:?}");
    assert!(summary.write.count.abs_diff(1000) < 150 && summary.errors == 0, "{summary:?}");
}

#[test]
fn a_backlog_that_the_socket_cannot_take_is_sent_once_it_can() {
    let target = server(|served| {
        thread::sleep(Duration::from_secs(u64::from(served == 0)));
        Some("+OK")
    });
    let workload = Workload { value_size: 20_000, ..Workload::default() };
    let summary = measure(target, &Load { workload, connections: Some(1), ..load() }).summary();
    assert_eq!((summary.errors, summary.write.count), (0, summary.offered_per_s));
    assert!(summary.write.count.abs_diff(1000) < 150, "{summary:?}");
}

#[test]
fn what_the_generator_never_got_to_counts_as_offered_and_is_timed() {
    let (rate_per_s, duration) = (Load::RATE_MAX_PER_S, Duration::from_millis(20));
    let load = Load { rate_per_s, duration, interval: duration, drain: Duration::ZERO, ..load() };
    let summary = measure(server(|_| Some("+OK")), &load).summary();
    assert!((summary.offered_per_s as f64 / rate_per_s - 1.0).abs() < 0.01, "{summary:?}");
    assert_eq!(50 * summary.write.count, summary.offered_per_s);
}

#[test]
fn error_replies_are_counted_and_not_timed() {
    let target = server(|served| Some(if served < 7 { "-TRYAGAIN later" } else { "+OK" }));
    let summary = measure(target, &Load { connections: Some(1), ..load() }).summary();
    assert_eq!((summary.errors, summary.write.count + 7), (7, summary.offered_per_s));
    assert_eq!(
        summary.warnings.last().unwrap(),
        "7 requests failed; the first: here: TRYAGAIN later"
    );
}

#[test]
fn a_pipeline_is_one_request_and_fails_if_any_of_its_commands_does() {
    let target = server(|served| Some(if served == 4 || served == 5 { "-ERR no" } else { "+OK" }));
    let (shape, sharing) = (Shape::Pipeline, Sharing::OneConnection);
    let workload = Workload { shape, width: 3, sharing, reads: 0.5, ..Workload::default() };
    let summary = measure(target, &Load { workload, connections: None, ..load() }).summary();
    assert_eq!((summary.errors, summary.generator.connections), (1, 1));
    assert_eq!(summary.write.count + summary.read.count + 1, summary.offered_per_s);
}

#[test]
fn requests_that_go_one_at_a_time_get_as_many_connections_as_wait() {
    let target = server(|served| {
        thread::sleep(Duration::from_secs(u64::from(served == 0)));
        Some("+OK")
    });
    let workload = Workload { sharing: Sharing::OneAtATime, ..Workload::default() };
    let summary = measure(target, &Load { workload, rate_per_s: 50.0, ..load() }).summary();
    assert_eq!((summary.errors, summary.write.count), (0, summary.offered_per_s));
    assert!(summary.generator.connections >= summary.write.count, "{summary:?}");
}

#[test]
fn a_lost_connection_fails_its_requests_and_is_made_again() {
    let target = server(|served| (served > 0).then_some("+OK"));
    let summary = measure(target, &Load { connections: Some(1), ..load() }).summary();
    assert!(summary.errors > 0 && summary.write.count > 0, "{summary:?}");
    assert_eq!(summary.errors + summary.write.count, summary.offered_per_s);
}

#[test]
fn a_refused_password_stops_the_run_before_it_starts() {
    let mut target = server(|_| None);
    target.options.credential = Some(Credential::Client(Secret::new("secret")));
    let error = Generator::connect(&[target], &load()).err().unwrap();
    assert_eq!(format!("{error:#}"), "cannot connect to here: WRONGPASS no");
}

#[test]
fn measurements_merge_only_if_they_were_made_together() {
    let one = measure(server(|_| Some("+OK")), &load());
    let copy =
        || serde_json::from_str::<Measurement>(&serde_json::to_string(&one).unwrap()).unwrap();
    let mut both = copy();
    both.merge(copy()).unwrap();
    let (single, double) = (one.summary(), both.summary());
    assert_eq!(double.write, Latency { count: 2 * single.write.count, ..single.write });
    assert_eq!(double.offered_per_s, 2 * single.offered_per_s);

    let later = Measurement { start_unix_s: one.start_unix_s + 5.0, ..copy() };
    assert!(both.merge(later).unwrap_err().to_string().contains("5.0 s apart"));
}

#[test]
fn a_preload_that_is_refused_in_part_says_so() {
    let target = server(|served| Some(if served < 3 { "-OOM full" } else { "+OK" }));
    let error = preload(&[target], &Workload { keys: 100, ..Workload::default() }).unwrap_err();
    assert_eq!(error.to_string(), "3 of the 100 keys could not be written");
}
