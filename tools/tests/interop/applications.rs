//! Job queues, locks and a cache, with their default settings, across a wide area. The producer
//! uses a gateway in Canada, and the worker a replica in India.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};

use kcensus_engine::runtime::local::Layout;
use kcensus_solver::{Deployment, Selection, Topology};
use rustix::process::{Pid, Signal, kill_process};

use crate::{Cluster, Program, installed};

const WORKER: usize = 1;
const PRODUCER: usize = 3;
/// A lost job or wake-up would leave its producer waiting for ever.
const LIMIT_S: &str = "180";

/// A cluster, whose directory also holds a program and the libraries.
struct Application(Cluster);

impl Application {
    fn of(file: &str) -> Self {
        Self::at(&Path::new("tests/interop/applications").join(file))
    }

    fn at(source: &Path) -> Self {
        let topology = Topology::built_in("aws-nh-7").unwrap();
        let clients = vec!["ca-central-1".into()];
        let selection = Selection { first: Some(4), clients, ..Selection::default() };
        let deployment = Deployment::new(&topology, &selection).unwrap();
        let cluster = Cluster::start(Layout::of("", &deployment), |_| {});
        let directory = cluster.directory.path();
        fs::copy(source, directory.join(source.file_name().unwrap())).unwrap();
        for libraries in ["venv", "node_modules"] {
            symlink(installed(libraries, libraries), directory.join(libraries)).unwrap();
        }
        Self(cluster)
    }

    fn url(&self, node: usize) -> String {
        format!("redis://127.0.0.1:{}/1", self.0.port(node))
    }

    fn command(&self, node: usize, line: &str) -> Command {
        let mut command = Command::new("timeout");
        command.args(["--foreground", "--kill-after=60", LIMIT_S]).args(line.split(' '));
        command.current_dir(&self.0.directory).env("REDIS_URL", self.url(node));
        command
    }

    fn run(&self, node: usize, line: &str) -> String {
        Program::run(&mut self.command(node, line), b"")
    }

    /// The producer checks its jobs' results. The worker must then shut down cleanly.
    fn finishes_jobs(&self, worker: &str, producer: &str) {
        let worker = Worker(Program::start(self.command(WORKER, worker).stdout(Stdio::null())));
        self.run(PRODUCER, producer);
        worker.shut_down();
    }
}

/// Is always asked to stop, since killing it would leave its children running.
struct Worker(Program);

impl Worker {
    fn stop(&mut self) -> Option<ExitStatus> {
        let mut child = self.0.0.take()?;
        kill_process(Pid::from_child(&child), Signal::TERM).ok()?;
        child.wait().ok()
    }

    fn shut_down(mut self) {
        let status = self.stop().unwrap();
        assert!(status.success(), "the worker ended with {status}");
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}

#[test]
fn redis_py() {
    Application::of("redis_py_app.py").finishes_jobs(
        "venv/bin/python redis_py_app.py work",
        "venv/bin/python redis_py_app.py produce",
    );
}

#[test]
fn django_cache() {
    let django = Application::of("django_app.py");
    django.run(PRODUCER, "venv/bin/python django_app.py fill");
    django.run(WORKER, "venv/bin/python django_app.py use");
}

#[test]
fn celery() {
    Application::of("celery_app.py")
        .finishes_jobs("venv/bin/celery --app celery_app worker", "venv/bin/python celery_app.py");
}

#[test]
fn rq() {
    let rq = Application::of("rq_app.py");
    let worker = format!("venv/bin/rq worker --url {}", rq.url(WORKER));
    rq.finishes_jobs(&worker, "venv/bin/python rq_app.py");
}

#[test]
fn bullmq() {
    Application::of("bullmq_app.mjs")
        .finishes_jobs("node bullmq_app.mjs work", "node bullmq_app.mjs produce");
}

#[test]
fn sidekiq() {
    Application::of("sidekiq_app.rb")
        .finishes_jobs("sidekiq --require ./sidekiq_app.rb", "ruby sidekiq_app.rb");
}

#[test]
fn redlock() {
    let redlock = Application::of("redlock_app.mjs");
    let urls = [PRODUCER, WORKER].map(|node| redlock.url(node));
    redlock.run(PRODUCER, &format!("node redlock_app.mjs {}", urls.join(" ")));
}

#[test]
fn bullmq_loses_no_job_with_a_region() {
    let example = Application::at(Path::new("../examples/bullmq/failover.mjs"));
    example.0.local.write_manifest().unwrap();
    let printed = example.run(0, "node failover.mjs cluster.json 1000");
    assert!(printed.contains("all 1000 jobs are done"), "{printed}");
    print!("{printed}");
}
