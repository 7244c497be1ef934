//! Queries over many shards. All but `KEYS` do a bounded amount of work and reply with a cursor.

use kcensus_codec::resp::Writer;

use super::encoding::{Operand, tagged};
use super::ranked::CURSOR_RANK_BITS;
use super::reply::FRAME_BYTES;
use super::state::{Entry, Shard, Totals};
use super::{MAX_REPLY_BYTES, glob};
use crate::ShardId;

/// The most keys, and the most shards, that a page looks at.
const MAX_PAGE_COUNT: u64 = 10_000;
/// The most bytes of names that a page looks at, times the length of its pattern.
const MAX_PAGE_WORK: usize = 256 << 10;
const SWEEP_COUNT: u64 = 1024;

tagged! {
    /// A cursor is a shard's number, then the rank of a key within it.
    enum Scan<'a> {
        1 => KeyCount,
        2 => WeightBytes,
        /// Replies as `SCAN` does. An empty `kind` is any type.
        3 => Page { page: Page<'a>, kind: &'a [u8], now_ms: u64 },
        /// Replies as `KEYS` does.
        4 => Keys { pattern: &'a [u8], now_ms: u64 },
        /// Replies as `SCAN` does, with the keys that are overdue.
        5 => Overdue { cursor: u64, now_ms: u64 },
    }
}

/// One step of a scan, of the store or of one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Page<'a> {
    pub cursor: u64,
    pub count: u64,
    pub pattern: &'a [u8],
}

impl<'a> Operand<'a> for Page<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.cursor, self.count, self.pattern).write(out);
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        Operand::read(input).map(|(cursor, count, pattern)| Self { cursor, count, pattern })
    }
}

/// The shard that a scan from `cursor` starts at, unless no scan gives that cursor.
pub(crate) fn first_shard(cursor: u64) -> Option<ShardId> {
    let number = cursor >> CURSOR_RANK_BITS;
    (number < ShardId::COUNT.into()).then(|| ShardId::new(number))
}

/// What is left for a page to spend.
pub(super) struct Budget {
    names: u64,
    work: usize,
    pattern_bytes: usize,
}

impl Budget {
    pub fn new(page: Page<'_>) -> Self {
        let names = page.count.clamp(1, MAX_PAGE_COUNT);
        Self { names, work: MAX_PAGE_WORK, pattern_bytes: page.pattern.len().max(1) }
    }

    pub fn spend(&mut self, name: &[u8], value_bytes: usize) {
        self.names = self.names.saturating_sub(1);
        // Most patterns fail or match at once, so only a long one is charged by its length.
        let matching = name.len() * self.pattern_bytes.div_ceil(16);
        self.work = self.work.saturating_sub(matching + value_bytes);
    }

    pub fn is_spent(&self) -> bool {
        self.names == 0 || self.work == 0
    }
}

impl Scan<'_> {
    pub(super) fn run<'s>(
        self,
        totals: Totals,
        shards: impl Iterator<Item = (ShardId, &'s Shard)>,
        reply: &mut Writer<'_>,
    ) {
        let (cursor, keys) = match self {
            Self::KeyCount => return reply.count(totals.keys as usize),
            Self::WeightBytes => return reply.count(totals.bytes as usize),
            Self::Keys { pattern, now_ms } => {
                return match all_keys(shards, pattern, now_ms) {
                    Some(keys) => list(&keys, reply),
                    None => reply.error("ERR a reply is limited to 32 MiB; use SCAN"),
                };
            }
            Self::Page { page, kind, now_ms } => walk(shards, page, |entry| {
                let is_kind = kind.eq_ignore_ascii_case(entry.value.type_name().as_bytes());
                (kind.is_empty() || is_kind) && !entry.is_overdue(now_ms)
            }),
            Self::Overdue { cursor, now_ms } => {
                let page = Page { cursor, count: SWEEP_COUNT, pattern: b"*" };
                walk(shards, page, |entry| entry.is_overdue(now_ms))
            }
        };
        write_page(cursor, &keys, reply);
    }
}

pub(super) fn write_page(cursor: u64, strings: &[&[u8]], reply: &mut Writer<'_>) {
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(cursor));
    list(strings, reply);
}

fn list(strings: &[&[u8]], reply: &mut Writer<'_>) {
    reply.array(strings.len());
    strings.iter().for_each(|string| reply.bulk(string));
}

/// The next cursor, and the page's keys that match and are `wanted`.
fn walk<'s>(
    shards: impl Iterator<Item = (ShardId, &'s Shard)>,
    page: Page<'_>,
    wanted: impl Fn(&Entry<'_>) -> bool,
) -> (u64, Vec<&'s [u8]>) {
    let (mut budget, mut keys) = (Budget::new(page), Vec::new());
    for (visited, (id, shard)) in (0..).zip(shards) {
        let first = u64::from(id.number()) << CURSOR_RANK_BITS;
        if budget.is_spent() || visited == MAX_PAGE_COUNT {
            return (first, keys);
        }
        let stopped_at = shard.scan(page.cursor.saturating_sub(first), |entry| {
            budget.spend(entry.key, 0);
            if wanted(&entry) && glob::matches(page.pattern, entry.key) {
                keys.push(entry.key);
            }
            !budget.is_spent()
        });
        if let Some(rank) = stopped_at {
            return (first + rank, keys);
        }
    }
    (0, keys)
}

/// The keys that match, unless they are too many for a reply.
fn all_keys<'s>(
    shards: impl Iterator<Item = (ShardId, &'s Shard)>,
    pattern: &[u8],
    now_ms: u64,
) -> Option<Vec<&'s [u8]>> {
    let (mut keys, mut bytes_left) = (Vec::new(), MAX_REPLY_BYTES);
    for entry in shards.flat_map(|(_, shard)| shard.entries()) {
        if !entry.is_overdue(now_ms) && glob::matches(pattern, entry.key) {
            bytes_left = bytes_left.checked_sub(entry.key.len() + FRAME_BYTES)?;
            keys.push(entry.key);
        }
    }
    Some(keys)
}
