//! Queries over many shards. All but `KEYS` do a bounded amount of work and reply with a cursor.

use kcensus_codec::resp::Writer;

use super::encoding::{Operand, tagged};
use super::error::{Refusal, TOO_MANY_WALKS};
use super::ranked::{CURSOR_RANK_BITS, rank};
use super::reply::FRAME_BYTES;
use super::state::{Counts, Database, Entry, Ledger, Shard};
use super::{MAX_KEY_BYTES, MAX_REPLY_BYTES, glob};
use crate::ShardId;

/// The most keys, and the most shards, that a page looks at.
const MAX_PAGE_COUNT: u64 = 10_000;
/// The most bytes of names that a page looks at, times the length of its pattern.
const MAX_PAGE_WORK: usize = 256 << 10;
const SWEEP_COUNT: u64 = 1024;
/// A random key is one of this many that follow a random place, since the gaps between keys differ.
const RANDOM_CHOICES: usize = 32;

tagged! {
    /// A cursor is a shard's number, then the rank of a key within it.
    enum Scan<'a> {
        1 => KeyCount,
        2 => WeightBytes,
        /// Replies as `SCAN` does. An empty `kind` is any type.
        3 => Page { page: Page<'a>, kind: &'a [u8] },
        /// Replies as `KEYS` does.
        4 => Keys { pattern: &'a [u8] },
        /// Replies as `SCAN` does, with the keys that are overdue.
        5 => Overdue { cursor: u64 },
        /// Replies as `RANDOMKEY` does, or not at all if it must start again from the first shard.
        6 => Random { seed: u64 },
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

/// Is told of each pattern and name before they are matched. Returns whether `KEYS` may go on.
type Meter<'m> = &'m dyn Fn(&[u8], &[u8]) -> bool;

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
    pub fn first_shard(self) -> ShardId {
        match self {
            Self::Page { page: Page { cursor, .. }, .. } | Self::Overdue { cursor } => {
                first_shard(cursor).unwrap_or_default()
            }
            Self::Random { seed } => ShardId::new(seed),
            Self::KeyCount | Self::WeightBytes | Self::Keys { .. } => ShardId::default(),
        }
    }

    /// The most keys that it looks at.
    pub(super) fn work(self, counts: Counts) -> u64 {
        match self {
            Self::Keys { .. } => counts.keys,
            Self::Page { page, .. } => page.count.min(counts.keys).min(MAX_PAGE_COUNT),
            _ => 0,
        }
    }

    pub(super) fn reply_bound(self) -> usize {
        match self {
            Self::KeyCount | Self::WeightBytes => 0,
            Self::Random { .. } => MAX_KEY_BYTES,
            Self::Page { .. } | Self::Keys { .. } | Self::Overdue { .. } => MAX_REPLY_BYTES,
        }
    }

    pub(super) fn run<'s>(
        self,
        ledger: &Ledger,
        (database, now_ms): (Database, u64),
        shards: impl Iterator<Item = (ShardId, &'s Shard)>,
        meter: Meter<'_>,
        reply: &mut Writer<'_>,
    ) {
        let count = ledger.counts(database).keys as usize;
        let shards = shards.take_while(|_| count > 0);
        let (cursor, keys) = match self {
            Self::KeyCount => return reply.count(count),
            Self::WeightBytes => return reply.count(ledger.totals().bytes as usize),
            Self::Keys { pattern } => {
                return match all_keys(shards, database, pattern, now_ms, meter) {
                    Ok(keys) => list(&keys, reply),
                    Err(refusal) => reply.error(refusal),
                };
            }
            Self::Random { seed } => {
                return match random_key(shards, (database, count), seed, now_ms) {
                    Some(Some(key)) => reply.bulk(key),
                    Some(None) => reply.null(),
                    None => {}
                };
            }
            Self::Page { page, kind } => walk(shards, database, page, |entry| {
                meter(page.pattern, entry.key);
                let is_kind = kind.eq_ignore_ascii_case(entry.value.type_name().as_bytes());
                (kind.is_empty() || is_kind) && !entry.is_overdue(now_ms)
            }),
            Self::Overdue { cursor } => {
                let page = Page { cursor, count: SWEEP_COUNT, pattern: b"*" };
                walk(shards, database, page, |entry| entry.is_overdue(now_ms))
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
    database: Database,
    page: Page<'_>,
    wanted: impl Fn(&Entry<'_>) -> bool,
) -> (u64, Vec<&'s [u8]>) {
    let (mut budget, mut keys) = (Budget::new(page), Vec::new());
    for (visited, (id, shard)) in (0..).zip(shards) {
        let first = u64::from(id.number()) << CURSOR_RANK_BITS;
        if budget.is_spent() || visited == MAX_PAGE_COUNT {
            return (first, keys);
        }
        let stopped_at = shard.scan(database, page.cursor.saturating_sub(first), |entry| {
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
    database: Database,
    pattern: &[u8],
    now_ms: u64,
    meter: Meter<'_>,
) -> Result<Vec<&'s [u8]>, Refusal> {
    const TOO_LARGE: Refusal = "ERR a reply is limited to 32 MiB; use SCAN";
    let (mut keys, mut bytes_left) = (Vec::new(), MAX_REPLY_BYTES);
    for entry in shards.flat_map(|(_, shard)| shard.entries()) {
        if entry.database == database
            && !entry.is_overdue(now_ms)
            && meter(pattern, entry.key)
                .then(|| glob::matches(pattern, entry.key))
                .ok_or(TOO_MANY_WALKS)?
        {
            bytes_left = bytes_left.checked_sub(entry.key.len() + FRAME_BYTES).ok_or(TOO_LARGE)?;
            keys.push(entry.key);
        }
    }
    Ok(keys)
}

/// One of a database's `count` keys, if any is not overdue. Returns `None` if the shards end too soon to tell.
fn random_key<'s>(
    shards: impl Iterator<Item = (ShardId, &'s Shard)>,
    (database, count): (Database, usize),
    seed: u64,
    now_ms: u64,
) -> Option<Option<&'s [u8]>> {
    let (mut choices, mut seen, mut is_enough) = (Vec::new(), 0, count == 0);
    let start = seed >> (u64::BITS - CURSOR_RANK_BITS);
    for (visited, (_, shard)) in (0..).zip(shards) {
        // Many keys may share a shard, so that is gone round from a random place too.
        for ranks in [start..u64::MAX, 0..start] {
            shard.scan(database, ranks.start, |entry| {
                let is_new = ranks.contains(&rank(entry.key));
                seen += usize::from(is_new);
                choices.extend((is_new && !entry.is_overdue(now_ms)).then_some(entry.key));
                is_new && choices.len() < RANDOM_CHOICES
            });
        }
        let wanted = if visited < MAX_PAGE_COUNT { RANDOM_CHOICES } else { 1 };
        is_enough = seen == count || choices.len() >= wanted;
        if is_enough {
            break;
        }
    }
    let chosen = rank(&seed.to_le_bytes()) as usize;
    is_enough.then(|| chosen.checked_rem(choices.len()).map(|place| choices[place]))
}
