//! The store's side of transactions. One is a single logged command that checks its own watches, so
//! nothing is locked while a client thinks.

use super::Logged;
use crate::Forecast;
use crate::store::encoding::{KeyList, List, Operand};
use crate::store::error::{Error, MALFORMED};
use crate::store::op::{Command, Outcome, Stamp, head, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::{FRAME_BYTES, Reply, SHORT_BYTES};
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::Syntax;
use crate::store::{MAX_REPLY_BYTES, MAX_SHARD_BYTES, float};

const TRANSACTION: u64 = head(97, 1);
const ANSWERED: u64 = head(98, 1);

/// The name of the command whose reply a front keeps for [`Batch::log`].
pub(crate) const WATCH: &str = "watch";

ops!(
    /// Replies with a bulk string of watches: for each key, the key, the shard's version, and
    /// whether the key exists.
    #[op(id = 96, version = 1, returns = |_| keys.iter().map(|key| key.len() + FRAME_BYTES).sum())]
    #[command("watch", -2, Read, Keys::ALL, "Makes the next transaction depend on keys.",
        |s| Ok(s.keys()))]
    fn watch(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        let (mut watches, version) = (Vec::new(), view.version());
        keys.iter().for_each(|key| (key, version, view.get(key).is_some()).write(&mut watches));
        reply.bulk(watches);
        Ok(())
    }

    /// Runs `ops`, which have no stamps of their own, unless a watched key has changed.
    #[op(id = 97, version = 1, returns = |shard| forecast(shard, ops).reply_bytes,
        grows = |shard| forecast(shard, ops).growth_bytes)]
    fn transaction(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        watches: &[u8],
        ops: List<'_>,
    ) -> Outcome {
        if !ops.iter().all(|bytes| decode(bytes).is_some()) {
            return Err(MALFORMED);
        }
        if watched_key_changed(editor, watches).ok_or(MALFORMED)? {
            reply.null_array();
        } else {
            reply.array(ops.iter().count());
            ops.iter().filter_map(decode).for_each(|op| op.apply(editor, reply));
        }
        Ok(())
    }

    /// Holds the place, in a transaction, of a command that the front has answered.
    #[op(id = 98, version = 1, returns = |_| bytes.len())]
    fn answered(_view: &mut View<'_>, reply: &mut Reply<'_>, bytes: &[u8]) -> Outcome {
        reply.raw(bytes);
        Ok(())
    }
);

/// The ops of a transaction, as they are put together.
#[derive(Default)]
pub(crate) struct Batch {
    ops: Vec<u8>,
    op: Vec<u8>,
}

impl Batch {
    pub fn add(&mut self, command: &Command, syntax: Syntax<'_>) -> Result<(), Error> {
        self.op.clear();
        command.log_unstamped(syntax, &mut self.op)?;
        self.op.as_slice().write(&mut self.ops);
        Ok(())
    }

    /// Adds a reply that is known already.
    pub fn add_reply(&mut self, reply: &[u8]) {
        self.op.clear();
        (ANSWERED, reply).write(&mut self.op);
        self.op.as_slice().write(&mut self.ops);
    }

    pub fn bytes(&self) -> usize {
        self.ops.len()
    }

    /// Appends the transaction as the log holds it. `watches` are the replies to its `WATCH`es.
    pub fn log(&self, watches: &[u8], stamp: Stamp, out: &mut Vec<u8>) {
        (TRANSACTION, watches, List(&self.ops), stamp).write(out);
    }
}

fn decode(mut bytes: &[u8]) -> Option<Logged<'_>> {
    Logged::decode_unstamped(&mut bytes).filter(|logged| logged.op.head != TRANSACTION)
}

fn watched_key_changed(editor: &mut Editor<'_>, mut watches: &[u8]) -> Option<bool> {
    let removed_version = editor.shard().removed_version();
    while !watches.is_empty() {
        let (key, version, existed): (&[u8], u64, bool) = Operand::read(&mut watches)?;
        let written_version = editor.shard().get(key).map(|entry| entry.version);
        editor.reap(key);
        let exists = editor.shard().get(key).is_some();
        if exists != existed || written_version.unwrap_or(removed_version) > version {
            return Some(true);
        }
    }
    Some(false)
}

/// An op may return what earlier ones wrote.
fn forecast(shard: Outlook<'_>, ops: List<'_>) -> Forecast {
    // The limit on a reply counts stored data, and neither its framing nor what is computed.
    let (mut sum, mut most_bytes) = (Forecast::default(), MAX_REPLY_BYTES);
    for logged in ops.iter().filter_map(decode) {
        let own = logged.forecast(shard.grown_by(sum.growth_bytes));
        sum.reply_bytes += own.reply_bytes;
        sum.growth_bytes += own.growth_bytes;
        most_bytes += SHORT_BYTES + float::MAX_TEXT_BYTES + logged.operands.len() * FRAME_BYTES;
    }
    Forecast {
        reply_bytes: sum.reply_bytes.min(most_bytes),
        growth_bytes: sum.growth_bytes.min(MAX_SHARD_BYTES),
    }
}
