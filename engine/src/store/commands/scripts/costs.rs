//! What a script pays for a command, in steps.

use kcensus_codec::resp::{Arguments, parse_integer};

const CALL_STEPS: usize = 200;
const WORD_STEPS: usize = 50;
/// Of words, of replies, of effort, and of what the store grows by.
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
    /// Looks up the items of the smallest in the others.
    Smallest,
    /// Looks up the items of the first in the others.
    First,
    /// Compares every byte of one with every byte of another.
    Pairs,
    /// Looks at as many items as its `COUNT` says.
    Page,
    /// Reads through it if it has the option `IDLE`.
    IfIdle,
}

impl Walk {
    pub fn of(command: &str) -> Self {
        match command.strip_suffix("store").or(command.strip_suffix("_ro")).unwrap_or(command) {
            "bitcount" | "bitop" | "bitpos" | "copy" | "dump" | "georadius"
            | "georadiusbymember" | "geosearch" | "linsert" | "lpos" | "lrem" | "pfcount"
            | "pfmerge" => Self::Pass,
            "zrange" if command != "zrange" => Self::Pass,
            "sort" | "sunion" | "zunion" => Self::Items,
            "sinter" | "sintercard" | "zinter" | "zintercard" => Self::Smallest,
            "sdiff" | "zdiff" => Self::First,
            "lcs" => Self::Pairs,
            "hscan" | "sscan" | "zscan" | "xautoclaim" => Self::Page,
            "xpending" => Self::IfIdle,
            _ => Self::None,
        }
    }

    /// `weights` are those of the command's keys' values, in order.
    pub fn steps(self, weights: &[usize], arguments: Arguments<'_>) -> usize {
        let name = arguments.at(0);
        let stores = name.last_chunk::<5>().is_some_and(|end| end.eq_ignore_ascii_case(b"store"));
        let read = weights.get(usize::from(stores)..).unwrap_or_default();
        let sum = read.iter().fold(0usize, |sum, weight| sum.saturating_add(*weight));
        let in_each = |weight: Option<&usize>| weight.map_or(0, |it| it.saturating_mul(read.len()));
        match self {
            Self::IfIdle if arguments.get(3).is_some_and(|it| it.eq_ignore_ascii_case(b"idle")) => {
                sum / 8
            }
            Self::None | Self::IfIdle => 0,
            Self::Pass => sum / 8,
            Self::Items => sum,
            Self::Smallest => in_each(read.iter().min()),
            Self::First => in_each(read.first()),
            Self::Pairs => sum.saturating_mul(sum) / 16,
            Self::Page => sum.min(page_items(arguments).saturating_mul(ITEM_STEPS)),
        }
    }
}

fn page_items(arguments: Arguments<'_>) -> usize {
    let pairs = arguments.iter().zip(arguments.skip(1).iter());
    let counts = pairs.filter(|it| it.0.eq_ignore_ascii_case(b"count"));
    counts.filter_map(|it| parse_integer(it.1)?.try_into().ok()).max().unwrap_or(1000)
}
