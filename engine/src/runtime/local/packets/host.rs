//! One node's network namespace. It has no name, so it cannot outlive those who use it.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::{self, Command};

use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::runtime::net::OWN_NAMESPACE;
use crate::threads;

const DEVICE: &str = "wan";

pub struct Host {
    namespace: File,
}

impl Host {
    /// Also returns the TUN device, which gives and takes the host's packets.
    pub fn create(address: Ipv4Addr) -> io::Result<(Self, File)> {
        // The thread that makes a namespace stays in it, and so do the programs that it runs.
        let maker = threads::spawn("namespace", move || {
            // SAFETY: only unsharing the table of descriptors can harm other threads.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }
                .map_err(|error| lacking("make a network namespace", error.into()))?;
            let device = open_device().map_err(|error| lacking("make a TUN device", error))?;
            ip(&format!("address add {address}/32 dev {DEVICE}"))?;
            ip(&format!("link set {DEVICE} up txqueuelen 10000"))?;
            // A stock server has CUBIC, whatever this machine's default is.
            ip(&format!("route add default dev {DEVICE} congctl cubic"))?;
            Ok((Self { namespace: File::open(OWN_NAMESPACE)? }, device))
        })?;
        maker.join().expect("making a namespace does not panic")
    }

    /// Where other processes find it, while this one lives.
    pub fn namespace(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", process::id(), self.namespace.as_raw_fd()).into()
    }
}

fn open_device() -> io::Result<File> {
    let mut options = File::options();
    let device =
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    // SAFETY: the request is plain data, for which zeroes are valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(DEVICE.bytes()).for_each(|(to, byte)| *to = byte as _);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as _;
    // SAFETY: this call takes an `ifreq`, and the request outlives it.
    match unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } {
        0 => Ok(device),
        _ => Err(io::Error::last_os_error()),
    }
}

fn ip(arguments: &str) -> io::Result<()> {
    let output = Command::new("ip").args(arguments.split(' ')).output().map_err(|error| {
        io::Error::other(format!("--packets needs `ip`, from the package iproute2: {error}"))
    })?;
    if output.status.success() {
        return Ok(());
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(format!("`ip {arguments}` failed: {}", complaint.trim())))
}

fn lacking(ability: &str, error: io::Error) -> io::Error {
    let advice = match error.kind() {
        ErrorKind::PermissionDenied => ". It needs root, or CAP_SYS_ADMIN and CAP_NET_ADMIN",
        _ => "",
    };
    io::Error::new(error.kind(), format!("--packets cannot {ability}: {error}{advice}"))
}
