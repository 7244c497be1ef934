//! What the process uses, and how much it may.

use std::{fs, mem};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::report::Usage;

/// In bytes.
pub struct Size {
    pub resident: u64,
    pub peak_resident: u64,
    pub addresses: u64,
}

pub fn size() -> Size {
    // `ru_maxrss` would include the peak of the process that spawned this one.
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let bytes = |label| {
        let line = status.lines().find_map(|line| line.strip_prefix(label));
        let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        kib.unwrap_or(0) << 10
    };
    Size { resident: bytes("VmRSS:"), peak_resident: bytes("VmHWM:"), addresses: bytes("VmSize:") }
}

pub fn measure() -> Usage {
    // SAFETY: zero is a valid `rusage`, which is valid for the call to write.
    let times = unsafe {
        let mut times: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut times);
        times
    };
    let micros = |time: libc::timeval| time.tv_sec as u64 * 1_000_000 + time.tv_usec as u64;
    let size = size();
    Usage {
        cpu_user_us: micros(times.ru_utime),
        cpu_system_us: micros(times.ru_stime),
        rss_bytes: size.resident,
        peak_rss_bytes: size.peak_resident,
    }
}

/// Raises the limit on open files as far as it goes, and returns it.
pub fn raise_open_files_limit() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If it is refused, the old limit stands.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize)
}
