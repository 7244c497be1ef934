//! The errors that say whether a command was applied.
//!
//! Clients send a command again after `TRYAGAIN`, `CLUSTERDOWN` or `LOADING`, and go-redis sends a whole
//! pipeline again if that is its first reply. So those codes are kept for a command that no write may
//! follow into the log. Any other gets `UNKNOWN`, with a text that says that it was not applied.

use crate::protocol::LOADING;

pub(super) const UNKNOWN: &[u8] = b"-UNKNOWN the command may or may not have been applied\r\n";

const IN_PIPELINE: &str = "UNKNOWN this command was not applied, but later ones may have been";
const TIMED_OUT: &str = "no quorum answered in time";

/// Why a command was not applied and never will be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Refusal {
    TimedOut,
    /// The node cannot serve, for this reason.
    Down(&'static str),
}

impl Refusal {
    /// What it counts under, however it is worded.
    pub fn code(self) -> &'static str {
        match self {
            Self::TimedOut => "TRYAGAIN",
            Self::Down(LOADING) => "LOADING",
            Self::Down(_) => "CLUSTERDOWN",
        }
    }

    /// An overloaded node refuses most of what it is sent, so this must cost little.
    pub fn write(self, may_be_repeated: bool, out: &mut Vec<u8>) {
        let pieces = match (self, may_be_repeated) {
            (Self::TimedOut, true) => ["TRYAGAIN ", TIMED_OUT, "; the command was not applied"],
            (Self::TimedOut, false) => [IN_PIPELINE, ": ", TIMED_OUT],
            (Self::Down(reason), true) => [self.code(), " ", reason],
            (Self::Down(reason), false) => [IN_PIPELINE, ": ", reason],
        };
        out.push(b'-');
        pieces.iter().for_each(|piece| out.extend_from_slice(piece.as_bytes()));
        out.extend_from_slice(b"\r\n");
    }
}

/// Whether an error reply says that its own command was not applied, and can be sent again.
pub fn was_not_applied(error: &str) -> bool {
    ["TRYAGAIN ", "CLUSTERDOWN ", "LOADING ", IN_PIPELINE]
        .iter()
        .any(|start| error.starts_with(start))
}
