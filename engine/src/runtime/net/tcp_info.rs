//! What the kernel knows of a TCP connection.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

/// Counts run from the start of the connection. What an old kernel does not tell is zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct TcpInfo {
    pub written_bytes: u64,
    pub unsent_bytes: u64,
    pub acknowledged_bytes: u64,
    pub received_bytes: u64,
    /// These three wrap. Packets count as delivered even while an earlier one is missing.
    pub sent_packets: u32,
    pub resent_packets: u32,
    pub delivered_packets: u32,
    pub congestion_window_bytes: u64,
    pub round_trip: Duration,
    pub least_round_trip: Duration,
}

impl TcpInfo {
    pub fn of(socket: BorrowedFd<'_>) -> io::Result<Self> {
        // SAFETY: it is plain data, for which zeroes are valid.
        let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
        let (place, mut size) = ((&raw mut info).cast(), size_of_val(&info) as libc::socklen_t);
        let socket = socket.as_raw_fd();
        // SAFETY: the kernel writes at most `size` bytes there.
        if unsafe { libc::getsockopt(socket, libc::SOL_TCP, libc::TCP_INFO, place, &mut size) } != 0
        {
            return Err(io::Error::last_os_error());
        }
        let unsent_bytes = u64::from(info.tcpi_notsent_bytes);
        Ok(Self {
            written_bytes: info.tcpi_bytes_sent - info.tcpi_bytes_retrans + unsent_bytes,
            unsent_bytes,
            acknowledged_bytes: info.tcpi_bytes_acked,
            received_bytes: info.tcpi_bytes_received,
            sent_packets: info.tcpi_data_segs_out,
            resent_packets: info.tcpi_total_retrans,
            delivered_packets: info.tcpi_delivered,
            congestion_window_bytes: u64::from(info.tcpi_snd_cwnd) * u64::from(info.tcpi_snd_mss),
            round_trip: Duration::from_micros(info.tcpi_rtt.into()),
            least_round_trip: Duration::from_micros(info.tcpi_min_rtt.min(info.tcpi_rtt).into()),
        })
    }
}
