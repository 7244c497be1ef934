//! Another project's program, which does not outlive its use.

use std::io;
use std::process::{self, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::interrupt;
use crate::report::proc_kib;

pub(super) struct Child {
    program: String,
    process: process::Child,
}

impl Child {
    /// `line` is the program and its arguments, none of which holds a space.
    pub fn spawn(line: &str, directory: &tempfile::TempDir) -> Result<Self> {
        let mut words = line.split_whitespace();
        let program = words.next().unwrap_or_default().to_owned();
        let mut command = Command::new(&program);
        command.args(words).current_dir(directory);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self { process: command.spawn().with_context(|| missing(&program))?, program })
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn finish(mut self, limit: Duration) -> Result<()> {
        let unfinished = || format!("{} did not finish within {limit:?}", self.program);
        let status = interrupt::retry(limit, || self.process.try_wait()?.with_context(unfinished))?;
        ensure!(status.success(), "{} failed ({status})", self.program);
        Ok(())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Both fail only if it is gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The program's name and version number.
pub(super) fn version(program: &str) -> Result<String> {
    let output =
        Command::new(program).arg("--version").output().with_context(|| missing(program))?;
    let text = String::from_utf8_lossy(&output.stdout);
    let number = text.split([' ', '=', '\n']).find(|word| word.starts_with(char::is_numeric));
    Ok(format!("{program} {}", number.unwrap_or_default()))
}

fn missing(program: &str) -> String {
    format!(
        "cannot run {program} (Debian's packages are redis-server, redis-tools and etcd-server; \
         conda-forge has valkey-server)"
    )
}

/// The most that any of the processes uses during `work`, for each of its commands.
pub(super) fn busiest_cpu_us(
    pids: &[u32],
    commands: u64,
    work: impl FnOnce() -> Result<()>,
) -> Result<f64> {
    let used = || pids.iter().map(|&pid| cpu_time(pid)).collect::<Result<Vec<_>, _>>();
    let before = used()?;
    work()?;
    let busiest = used()?.into_iter().zip(before).map(|(after, before)| after - before).max();
    Ok(busiest.unwrap_or_default().as_secs_f64() * 1e6 / commands as f64)
}

pub(super) fn resident_kib(pids: &[u32]) -> Result<Vec<u64>> {
    let of = |pid| proc_kib(&format!("/proc/{pid}/status"), "VmRSS").context("a server is gone");
    pids.iter().map(of).collect()
}

/// The most that any process has grown, in bytes.
pub(super) fn resident_growth(before_kib: &[u64], after_kib: &[u64]) -> f64 {
    let growth_kib = after_kib.iter().zip(before_kib).map(|(after, &it)| after.saturating_sub(it));
    growth_kib.max().unwrap_or(0) as f64 * 1024.0
}

/// What all of a process's threads have used, in the kernel too.
fn cpu_time(pid: u32) -> io::Result<Duration> {
    let (mut clock, mut used) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: `clock` and `used` outlive the calls.
    let failed = unsafe {
        libc::clock_getcpuclockid(pid as libc::pid_t, &mut clock) != 0
            || libc::clock_gettime(clock, &mut used) != 0
    };
    if failed {
        return Err(io::Error::other(format!("process {pid} is gone")));
    }
    Ok(Duration::new(used.tv_sec as u64, used.tv_nsec as u32))
}
