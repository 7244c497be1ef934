//! The store's side of transactions. One is a single logged command that checks its own watches, so
//! nothing is locked while a client thinks.

use super::Logged;
use super::imports::{Step, run_step, step_of};
use super::selection::selected_by;
use crate::Forecast;
use crate::store::encoding::{KeyList, List, Operand};
use crate::store::error::{Error, MALFORMED};
use crate::store::op::{Command, Outcome, Stamp, head, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::{FRAME_BYTES, Reply, SHORT_BYTES};
use crate::store::spec::Keys;
use crate::store::state::{Database, Editor, View};
use crate::store::syntax::Syntax;
use crate::store::{MAX_REPLY_BYTES, float};

const TRANSACTION_1: u64 = head(97, 1);
const TRANSACTION: u64 = head(97, 2);
const ANSWERED: u64 = head(98, 1);

/// The name of the command whose reply a front keeps for [`Batch::log`].
pub(crate) const WATCH: &str = "watch";

/// The most that a watch adds to its key.
pub(crate) const WATCH_BYTES: usize = 24;

/// A key, the count of sweeps, the version of the key's shard, and twice the key's database, plus one
/// if the key exists.
type Watch<'a> = (&'a [u8], u64, u64, u64);

ops!(
    /// Replies with a bulk string that has a [`Watch`] for each key.
    #[op(id = 96, version = 2, returns = |_| keys.iter().map(|key| key.len() + WATCH_BYTES).sum())]
    #[command("watch", -2, Read, Keys::ALL, "Makes the next transaction depend on keys.",
        |s| Ok(s.keys()))]
    fn watch(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        let mut watches = Vec::new();
        for key in keys.iter() {
            let presence =
                2 * u64::from(view.database.number()) + u64::from(view.get(key).is_some());
            (key, view.sweeps, view.version(key), presence).write(&mut watches);
        }
        reply.bulk(watches);
        Ok(())
    }

    /// Its watches have no count of sweeps.
    #[op(id = 96, version = 1, returns = |_| keys.iter().map(|key| key.len() + WATCH_BYTES).sum())]
    fn watch_1(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        let mut watches = Vec::new();
        for key in keys.iter() {
            (key, view.version(key), view.get(key).is_some()).write(&mut watches);
        }
        reply.bulk(watches);
        Ok(())
    }

    /// Runs `ops`, which have no stamps of their own, unless a watched key may have changed.
    #[op(id = 97, version = 2, returns = |shard| forecast(shard, ops).reply_bytes,
        grows = |shard| forecast(shard, ops).growth_bytes)]
    fn transaction(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        watches: &[u8],
        ops: List<'_>,
    ) -> Outcome {
        run_unless(editor, reply, ops, |editor| any_changed(editor, watches))
    }

    /// Takes the watches of [`watch_1`], all on one shard.
    #[op(id = 97, version = 1, returns = |shard| forecast(shard, ops).reply_bytes,
        grows = |shard| forecast(shard, ops).growth_bytes)]
    fn transaction_1(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        watches: &[u8],
        ops: List<'_>,
    ) -> Outcome {
        run_unless(editor, reply, ops, |editor| any_changed_1(editor, watches))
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
    /// The database that is selected last, if any is.
    pub selected: Option<Database>,
}

impl Batch {
    /// Returns the command's op.
    pub fn add(&mut self, command: &Command, syntax: Syntax<'_>) -> Result<&[u8], Error> {
        self.op.clear();
        command.log_unstamped(syntax, &mut self.op)?;
        self.op.as_slice().write(&mut self.ops);
        self.selected = selected_by(&self.op).or(self.selected);
        Ok(&self.op)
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
    Logged::decode_unstamped(&mut bytes)
        .filter(|logged| ![TRANSACTION_1, TRANSACTION].contains(&logged.op.head))
}

fn first_step(ops: List<'_>) -> Option<Step<'_>> {
    step_of(decode(ops.iter().next()?)?)
}

/// Whether it is a transaction that is a step of an import.
pub(super) fn is_step(mut logged: Logged<'_>) -> bool {
    logged.op.head == TRANSACTION
        && <(&[u8], List<'_>)>::read(&mut logged.operands).and_then(|it| first_step(it.1)).is_some()
}

/// The keys in the replies to `WATCH`es.
pub(crate) fn watched_keys(mut watches: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || Watch::read(&mut watches).map(|watch| watch.0))
}

fn run_unless(
    editor: &mut Editor<'_>,
    reply: &mut Reply<'_>,
    ops: List<'_>,
    is_aborted: impl FnOnce(&mut Editor<'_>) -> Option<bool>,
) -> Outcome {
    if !ops.iter().all(|bytes| decode(bytes).is_some()) {
        return Err(MALFORMED);
    }
    if is_aborted(editor).ok_or(MALFORMED)? {
        reply.null_array();
    } else if let Some(step) = first_step(ops) {
        return run_step(editor, reply, step, ops.iter().skip(1).filter_map(decode));
    } else {
        reply.array(ops.iter().count());
        ops.iter().filter_map(decode).for_each(|op| op.apply(editor, reply));
    }
    Ok(())
}

fn any_changed(editor: &mut Editor<'_>, mut watches: &[u8]) -> Option<bool> {
    while !watches.is_empty() {
        let (key, sweeps, version, presence) = Watch::read(&mut watches)?;
        let (database, watch) = (Database::new(presence / 2)?, (key, version, presence % 2 == 1));
        let removed_version = editor.removed_version(key);
        // Versions from either side of a sweep cannot be compared.
        if sweeps != editor.view().sweeps
            || editor.within(database, |editor| has_changed(editor, watch, removed_version))
        {
            return Some(true);
        }
    }
    Some(false)
}

fn any_changed_1(editor: &mut Editor<'_>, mut watches: &[u8]) -> Option<bool> {
    let mut removed_version = None;
    while !watches.is_empty() {
        let watch: (&[u8], u64, bool) = Operand::read(&mut watches)?;
        let removed_version = *removed_version.get_or_insert(editor.removed_version(watch.0));
        if has_changed(editor, watch, removed_version) {
            return Some(true);
        }
    }
    Some(false)
}

fn has_changed(
    editor: &mut Editor<'_>,
    (key, version, existed): (&[u8], u64, bool),
    removed_version: u64,
) -> bool {
    let written_version = editor.get(key).map(|entry| entry.version);
    editor.reap(key);
    editor.get(key).is_some() != existed || written_version.unwrap_or(removed_version) > version
}

/// An op may return what earlier ones wrote.
fn forecast(mut shard: Outlook<'_>, ops: List<'_>) -> Forecast {
    // The limit on a reply counts stored data, and neither its framing nor what is computed.
    let (mut sum, mut most_bytes) = (Forecast::default(), MAX_REPLY_BYTES);
    for (bytes, logged) in ops.iter().filter_map(|bytes| Some((bytes, decode(bytes)?))) {
        shard.database = selected_by(bytes).unwrap_or(shard.database);
        let own = logged.forecast(shard.grown_by(sum.growth_bytes));
        sum.reply_bytes += own.reply_bytes;
        sum.growth_bytes += own.growth_bytes;
        most_bytes += SHORT_BYTES + float::MAX_TEXT_BYTES + logged.operands.len() * FRAME_BYTES;
    }
    Forecast { reply_bytes: sum.reply_bytes.min(most_bytes), ..sum }
}
