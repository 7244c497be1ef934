//! What a script pays for a command, in steps.

use kcensus_codec::resp::{Arguments, parse_integer};

const CALL_STEPS: usize = 200;
const WORD_STEPS: usize = 50;
/// Of words, of replies, and of what the store grows by.
const BYTES_PER_STEP: usize = 4;
/// For each item that a page of a scan may look at.
const ITEM_STEPS: usize = 16;

pub(super) fn of_words(count: usize, bytes: usize) -> usize {
    CALL_STEPS + count * WORD_STEPS + of_bytes(bytes)
}

pub(super) fn of_bytes(bytes: usize) -> usize {
    bytes / BYTES_PER_STEP
}

/// Work on a command's values that neither its reply nor the store's growth need show.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Walk {
    None,
    /// Reads through them.
    Pass,
    /// Looks up or sorts every item.
    Items,
    /// Compares every byte of one with every byte of another.
    Pairs,
    /// Looks at as many items as its `COUNT` says.
    Page,
}

impl Walk {
    pub fn of(command: &str) -> Self {
        match command {
            "bitcount" | "bitop" | "bitpos" | "copy" | "dump" | "linsert" | "lpos" | "lrem"
            | "pfcount" | "pfmerge" | "xpending" => Self::Pass,
            "sort" | "sort_ro" | "zrangestore" => Self::Items,
            "lcs" => Self::Pairs,
            "hscan" | "sscan" | "zscan" | "xautoclaim" => Self::Page,
            _ if ["georadius", "geosearch"].iter().any(|it| command.starts_with(it)) => Self::Pass,
            _ if ["diff", "inter", "union"].iter().any(|it| command[1..].starts_with(it)) => {
                Self::Items
            }
            _ => Self::None,
        }
    }

    /// `weight` is that of all the values together.
    pub fn steps(self, weight: usize, arguments: Arguments<'_>) -> usize {
        match self {
            Self::None => 0,
            Self::Pass => weight / 8,
            Self::Items => weight,
            Self::Pairs => weight.saturating_mul(weight) / 16,
            Self::Page => weight.min(page_items(arguments).saturating_mul(ITEM_STEPS)),
        }
    }
}

fn page_items(arguments: Arguments<'_>) -> usize {
    let pairs = arguments.iter().zip(arguments.skip(1).iter());
    let counts = pairs.filter(|it| it.0.eq_ignore_ascii_case(b"count"));
    counts.filter_map(|it| parse_integer(it.1)?.try_into().ok()).max().unwrap_or(1000)
}
