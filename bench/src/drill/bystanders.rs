//! Small writes that go on for exactly as long as something else takes.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use kcensus_codec::resp::Value;
use kcensus_engine::client::{Client, Options};

/// What the writes met with.
pub(super) struct Bystanders {
    /// Of the nodes in turn, and with those that failed.
    latencies: Vec<Duration>,
    nodes: usize,
    pub(super) errors: usize,
}

impl Bystanders {
    /// Writes at `nodes` in turn while `event` runs. Each write has a connection of its own, so none
    /// waits for another's reply.
    pub(super) fn during<T>(
        nodes: &[SocketAddr],
        rate_per_s: f64,
        event: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Self)> {
        let (is_over, started) = (AtomicBool::new(false), Instant::now());
        let offer = || {
            let mut writes = Vec::new();
            for (number, &node) in (0_u32..).zip(nodes.iter().cycle()) {
                let due = started + Duration::from_secs_f64(f64::from(number) / rate_per_s);
                thread::sleep(due.saturating_duration_since(Instant::now()));
                if is_over.load(Relaxed) {
                    break;
                }
                writes.push(thread::spawn(move || (write(node, number), due.elapsed())));
            }
            writes.into_iter().map(|it| it.join().expect("a write does not panic")).collect()
        };
        let (outcome, (successes, latencies)): (_, (Vec<_>, Vec<_>)) = thread::scope(|scope| {
            let offering = scope.spawn(offer);
            let outcome = event();
            is_over.store(true, Relaxed);
            (outcome, offering.join().expect("offering does not panic"))
        });
        let errors = successes.iter().filter(|has_succeeded: &&bool| !**has_succeeded).count();
        Ok((outcome?, Self { latencies, nodes: nodes.len(), errors }))
    }

    pub(super) fn p99_ms(&self) -> Option<f64> {
        percentile_ms(self.latencies.iter(), 99)
    }

    /// At the node where it is highest.
    pub(super) fn median_ms(&self) -> Option<f64> {
        let at = |node| percentile_ms(self.latencies.iter().skip(node).step_by(self.nodes), 50);
        (0..self.nodes).filter_map(at).reduce(f64::max)
    }
}

fn percentile_ms<'a>(latencies: impl Iterator<Item = &'a Duration>, percent: usize) -> Option<f64> {
    let mut sorted = Vec::from_iter(latencies);
    sorted.sort_unstable();
    let rank = (sorted.len() * percent).div_ceil(100).checked_sub(1)?;
    Some(sorted[rank].as_secs_f64() * 1e3)
}

fn write(node: SocketAddr, number: u32) -> bool {
    let client = Client::connect(&node.to_string(), &Options::default());
    let reply = client.and_then(|mut it| it.call(&["SET", &format!("small-{number}"), "value"]));
    reply.is_ok_and(|reply| !matches!(reply, Value::Error(_)))
}
