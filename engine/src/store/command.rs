//! Commands as the log holds them: an [`Op`], then a `u64` that is twice the Unix time in
//! milliseconds, plus one if the reply is to be in RESP3. A `Put` needs neither and omits it.

use kcensus_codec::resp::Version;

use super::encoding::{List, Operand, tagged};

tagged! {
    /// What a command does, all within one shard. Times are Unix times in milliseconds.
    enum Op<'a> {
        /// `SET` with no options.
        1 => Put { key: &'a [u8], value: &'a [u8] },
        2 => Set { key: &'a [u8], value: &'a [u8], only: Condition<'a>, expiry: Expiry, answer: Answer },
        3 => SetMany { pairs: List<'a>, if_all_absent: bool },
        4 => Get { key: &'a [u8] },
        5 => GetMany { keys: List<'a> },
        6 => GetRange { key: &'a [u8], start: i64, end: i64 },
        7 => GetAndDelete { key: &'a [u8] },
        8 => GetAndExpire { key: &'a [u8], expiry: Expiry },
        9 => Length { key: &'a [u8] },
        10 => Append { key: &'a [u8], value: &'a [u8] },
        11 => Increment { key: &'a [u8], by: i64 },
        12 => IncrementFloat { key: &'a [u8], by: &'a [u8] },

        32 => Delete { keys: List<'a> },
        33 => DeleteIf { key: &'a [u8], only: Condition<'a> },
        34 => Exists { keys: List<'a> },
        35 => Type { key: &'a [u8] },
        36 => Rename { key: &'a [u8], to: &'a [u8], if_absent: bool },
        37 => Expire { key: &'a [u8], at_ms: u64, if_none: bool, if_some: bool, if_later: bool, if_sooner: bool },
        38 => Persist { key: &'a [u8] },
        39 => TimeToLive { key: &'a [u8], in_seconds: bool, absolute: bool },

        64 => HashSet { key: &'a [u8], pairs: List<'a>, answer: Answer },
        65 => HashSetIfAbsent { key: &'a [u8], field: &'a [u8], value: &'a [u8] },
        66 => HashDelete { key: &'a [u8], fields: List<'a> },
        67 => HashIncrement { key: &'a [u8], field: &'a [u8], by: i64 },
        68 => HashIncrementFloat { key: &'a [u8], field: &'a [u8], by: &'a [u8] },
        69 => HashGet { key: &'a [u8], field: &'a [u8] },
        70 => HashGetMany { key: &'a [u8], fields: List<'a> },
        71 => HashExists { key: &'a [u8], field: &'a [u8] },
        72 => HashValueLength { key: &'a [u8], field: &'a [u8] },
        73 => HashLength { key: &'a [u8] },
        74 => HashList { key: &'a [u8], listing: Listing },
        75 => HashScan { key: &'a [u8], page: Page<'a>, listing: Listing },

        /// Replies with a bulk string of watches: for each key, the key, the shard's version, and
        /// whether the key exists.
        96 => Watch { keys: List<'a> },
        /// Unless a watched key has changed, runs the ops that `ops` holds, one to a string.
        97 => Transaction { watches: &'a [u8], ops: List<'a> },
        /// Holds the place, in a transaction, of a command that the front has answered.
        98 => Answered { reply: &'a [u8] },
    }
}

tagged! {
    /// What a key must be for a write to go ahead.
    enum Condition<'a> {
        0 => Always,
        1 => Absent,
        2 => Present,
        3 => Equal { value: &'a [u8] },
        4 => Different { value: &'a [u8] },
    }
}

tagged! {
    enum Expiry {
        0 => Never,
        1 => Keep,
        2 => At { at_ms: u64 },
    }
}

tagged! {
    /// What a write replies with.
    enum Answer {
        0 => Ok,
        1 => Count,
        2 => OldValue,
    }
}

tagged! {
    enum Listing {
        0 => Pairs,
        1 => Fields,
        2 => Values,
    }
}

/// One step of a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Page<'a> {
    pub cursor: u64,
    pub count: u64,
    pub pattern: &'a [u8],
}

impl<'a> Operand<'a> for Page<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        self.cursor.write(out);
        self.count.write(out);
        self.pattern.write(out);
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        let (cursor, count) = (u64::read(input)?, u64::read(input)?);
        Some(Self { cursor, count, pattern: Operand::read(input)? })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Command<'a> {
    pub op: Op<'a>,
    /// The clock of the node that took the command: the only time that the store knows.
    pub now_ms: u64,
    pub version: Version,
}

impl<'a> Command<'a> {
    #[inline]
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.op.write(out);
        if !matches!(self.op, Op::Put { .. }) {
            (self.now_ms << 1 | u64::from(self.version == Version::Resp3)).write(out);
        }
    }

    /// The key and value of a `Put`, sooner than [`Self::decode`] finds them.
    #[inline]
    pub fn decode_put(bytes: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        let mut rest = bytes.strip_prefix(&[1])?;
        Some((Operand::read(&mut rest)?, Operand::read(&mut rest)?)).filter(|_| rest.is_empty())
    }

    /// The same for a `Get`.
    #[inline]
    pub fn decode_get(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = bytes.strip_prefix(&[4])?;
        Self::stamped(Op::Get { key: Operand::read(&mut rest)? }, rest)
    }

    #[inline]
    pub fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        Self::stamped(Op::read(&mut bytes)?, bytes)
    }

    /// An op, and the bytes that follow it.
    #[inline(always)]
    fn stamped(op: Op<'a>, mut bytes: &[u8]) -> Option<Self> {
        let stamp = if matches!(op, Op::Put { .. }) { 0 } else { u64::read(&mut bytes)? };
        let version = if stamp & 1 == 1 { Version::Resp3 } else { Version::Resp2 };
        bytes.is_empty().then_some(Self { op, now_ms: stamp >> 1, version })
    }
}

impl<'a> Op<'a> {
    /// Visits the keys that the op names itself, which a transaction does not.
    #[inline]
    pub fn for_each_key(&self, mut visit: impl FnMut(&'a [u8])) {
        match *self {
            Self::Put { key, .. }
            | Self::Set { key, .. }
            | Self::Get { key }
            | Self::GetRange { key, .. }
            | Self::GetAndDelete { key }
            | Self::GetAndExpire { key, .. }
            | Self::Length { key }
            | Self::Append { key, .. }
            | Self::Increment { key, .. }
            | Self::IncrementFloat { key, .. }
            | Self::DeleteIf { key, .. }
            | Self::Type { key }
            | Self::Expire { key, .. }
            | Self::Persist { key }
            | Self::TimeToLive { key, .. }
            | Self::HashSet { key, .. }
            | Self::HashSetIfAbsent { key, .. }
            | Self::HashDelete { key, .. }
            | Self::HashIncrement { key, .. }
            | Self::HashIncrementFloat { key, .. }
            | Self::HashGet { key, .. }
            | Self::HashGetMany { key, .. }
            | Self::HashExists { key, .. }
            | Self::HashValueLength { key, .. }
            | Self::HashLength { key }
            | Self::HashList { key, .. }
            | Self::HashScan { key, .. } => visit(key),
            Self::Rename { key, to, .. } => [key, to].into_iter().for_each(visit),
            Self::SetMany { pairs, .. } => pairs.pairs().for_each(|(key, _)| visit(key)),
            Self::GetMany { keys }
            | Self::Delete { keys }
            | Self::Exists { keys }
            | Self::Watch { keys } => keys.iter().for_each(visit),
            Self::Transaction { .. } | Self::Answered { .. } => {}
        }
    }
}
