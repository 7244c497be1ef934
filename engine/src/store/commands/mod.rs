//! The commands on keys, each declared beside its handler by [`ops`](super::op::ops), and the way
//! from a logged command to its handler.

mod bitfields;
mod bitmaps;
mod collections;
mod dumps;
mod geo;
mod hashes;
mod hyperloglog;
mod imports;
mod keys;
mod lists;
mod objects;
mod pubsub;
mod sampling;
mod scans;
mod scripts;
mod selection;
mod server;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod substrings;
mod transactions;
mod waiting;

pub(super) use imports::LOADING;
pub(crate) use imports::{LOADING_MARK, STEP_FAILED};
pub(crate) use scans::SCANS;
pub(crate) use selection::SELECT;
use strings::PUT;
pub(super) use strings::{decode_put, growth as string_growth};
pub(crate) use transactions::{Batch, WATCH, WATCH_BYTES, watched_keys};
pub(crate) use waiting::LAST_IDS;

use super::encoding::Operand;
use super::error::{Error, MALFORMED, VALUE_TOO_LARGE};
use super::op::{Bound, Command, Handler, Op, Stamp};
use super::outlook::Outlook;
use super::reply::{Reply, SHORT_BYTES};
use super::state::{Database, Editor, View};
use super::syntax::Syntax;
use super::{MAX_REPLY_BYTES, MAX_VALUE_BYTES, roaming};
use crate::{Forecast, Read};

/// Every op, under the name that Redis has for its commands' group.
pub(crate) const GROUPS: &[(&str, &[Op])] = &[
    ("string", strings::OPS),
    ("string", substrings::OPS),
    ("generic", keys::OPS),
    ("generic", dumps::OPS),
    ("generic", objects::OPS),
    ("generic", scans::OPS),
    ("generic", sort::OPS),
    ("hash", hashes::OPS),
    ("list", lists::OPS),
    ("list", lists::pops::OPS),
    ("set", sets::OPS),
    ("set", sets::algebra::OPS),
    ("sorted-set", sorted_sets::OPS),
    ("sorted-set", sorted_sets::algebra::OPS),
    ("sorted-set", sorted_sets::pops::OPS),
    ("sorted-set", sorted_sets::ranges::OPS),
    ("stream", streams::entries::OPS),
    ("stream", streams::reads::OPS),
    ("stream", streams::groups::OPS),
    ("stream", streams::claims::OPS),
    ("stream", streams::info::OPS),
    ("stream", waiting::OPS),
    ("pubsub", pubsub::OPS),
    ("bitmap", bitmaps::OPS),
    ("bitmap", bitfields::OPS),
    ("hyperloglog", hyperloglog::OPS),
    ("geo", geo::OPS),
    ("geo", geo::search::OPS),
    ("transactions", transactions::OPS),
    ("scripting", scripts::OPS),
    ("server", server::OPS),
    ("server", imports::OPS),
    ("connection", selection::OPS),
];

/// The ops by head. It has room for four versions, and fails to compile if it needs more.
static BY_HEAD: [Option<&Op>; 4096] = {
    let (mut table, mut group) = ([None; _], 0);
    while group < GROUPS.len() {
        let mut ops = GROUPS[group].1;
        while let [op, rest @ ..] = ops {
            let place: &mut Option<&Op> = &mut table[op.head as usize];
            assert!(place.replace(op).is_none(), "two ops have the same id and version");
            ops = rest;
        }
        group += 1;
    }
    table
};

/// Calls `send` with any command that makes an entry of the hidden database anew. The others come with those.
pub(super) fn rebuild_hidden(name: &[u8], value: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
    match name {
        [scripts::LOADED | scripts::EVALUATED, ..] => send(&[b"SCRIPT", b"LOAD", value]),
        [scripts::LIBRARY, ..] => send(&[b"FUNCTION", b"LOAD", b"REPLACE", value]),
        _ => {}
    }
}

/// Whether an entry of the hidden database holds the source of a library of functions.
pub(super) fn is_library(name: &[u8]) -> bool {
    name.starts_with(&[scripts::LIBRARY])
}

impl Command {
    /// Appends the command as the log holds it.
    #[inline]
    pub(crate) fn log(
        &self,
        syntax: Syntax<'_>,
        stamp: Stamp,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let start = out.len();
        self.log_unstamped(Syntax { room: &mut *syntax.room, ..syntax }, out)?;
        if u64::from(out[start]) == PUT {
            if stamp.database == Database::FIRST {
                return Ok(());
            }
            // Only a stamp can name another database.
            out.truncate(start);
            (self.encode)(syntax, out)?;
        }
        stamp.write(out);
        Ok(())
    }

    #[inline]
    fn log_unstamped(&self, syntax: Syntax<'_>, out: &mut Vec<u8>) -> Result<(), Error> {
        let words = syntax.arguments;
        if words.longest_bytes() > MAX_VALUE_BYTES && self.spec.name != dumps::RESTORE {
            return Err(Error::Refused(VALUE_TOO_LARGE));
        }
        // Most writes are a `SET` with no options, which has a shorter op of its own.
        if words.len() == 3 && self.spec.name == "set" {
            (PUT, words.at(1), words.at(2)).write(out);
            return Ok(());
        }
        (self.encode)(syntax, out)
    }
}

/// Visits the keys of the op that `bytes` start with.
pub(crate) fn for_each_key(mut bytes: &[u8], visit: impl FnMut(&[u8])) {
    if let Some(logged) = Logged::decode_unstamped(&mut bytes) {
        logged.for_each_key(visit);
    }
}

/// An op, with operands that are known to decode.
#[derive(Clone, Copy)]
pub(super) struct Logged<'a> {
    op: &'static Op,
    operands: &'a [u8],
}

impl<'a> Logged<'a> {
    /// Gives the shard seed too, if the command has one.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Option<(Self, Stamp, Option<u64>)> {
        let mut bytes = roaming::split(bytes).map_or(bytes, |it| it.1);
        let logged = Self::decode_unstamped(&mut bytes)?;
        let stamp = if logged.op.head == PUT { Stamp::default() } else { Stamp::read(&mut bytes)? };
        let seed = if bytes.is_empty() { None } else { Some(u64::read(&mut bytes)?) };
        bytes.is_empty().then_some((logged, stamp, seed))
    }

    #[inline]
    fn decode_unstamped(input: &mut &'a [u8]) -> Option<Self> {
        let op = (*BY_HEAD.get(usize::try_from(u64::read(input)?).ok()?)?)?;
        let start = *input;
        (op.walk)(input, &mut |_| {})?;
        Some(Self { op, operands: &start[..start.len() - input.len()] })
    }

    #[inline]
    pub fn for_each_key(self, mut visit: impl FnMut(&[u8])) {
        (self.op.walk)(&mut { self.operands }, &mut visit);
    }

    /// The same, but with that of a plain `SET`, which is never judged to be overdue.
    fn for_each_named(self, visit: impl FnMut(&[u8])) {
        match self.op.head {
            PUT => <&[u8]>::read(&mut { self.operands }).into_iter().for_each(visit),
            _ => self.for_each_key(visit),
        }
    }

    /// Whether it may run while a restore is under way.
    #[cold]
    pub fn is_import(self) -> bool {
        self.op.head == imports::IMPORT || transactions::is_step(self)
    }

    /// Removes those of its keys that are overdue, and runs it.
    #[inline]
    pub fn apply(self, editor: &mut Editor<'_>, reply: &mut Reply<'_>) {
        self.for_each_key(|key| editor.reap(key));
        self.apply_without_reaping(editor, reply);
    }

    #[inline]
    fn apply_without_reaping(self, editor: &mut Editor<'_>, reply: &mut Reply<'_>) {
        if editor.tells_of_new_keys() {
            self.for_each_named(|key| editor.expect_new(key));
        }
        let outcome = match self.op.handler {
            Handler::View(run) => editor.read(|view| run(view, reply, self.operands)),
            Handler::Editor(run) => run(editor, reply, self.operands),
        };
        outcome.unwrap_or_else(|refusal| reply.error(refusal));
        if editor.store.audience.has_waiters() {
            self.for_each_named(|key| editor.tell_supply(key));
        }
    }

    /// Answers as if overdue keys were gone. A read that meets one must then go through the log, or
    /// a later read with an earlier stamp could see the key again.
    #[inline]
    pub fn read(self, mut view: View<'_>, reply: &mut Reply<'_>) -> Read {
        let outcome = match self.op.handler {
            Handler::View(run) => run(&mut view, reply, self.operands),
            Handler::Editor(_) => Err(MALFORMED),
        };
        outcome.unwrap_or_else(|refusal| reply.error(refusal));
        if view.needs_log() { Read::NeedsLog } else { Read::Done }
    }

    #[inline]
    pub fn forecast(self, shard: Outlook<'_>) -> Forecast {
        let bytes =
            |bound: Option<Bound>| bound.and_then(|it| it(shard, self.operands)).unwrap_or(0);
        Forecast {
            reply_bytes: SHORT_BYTES + bytes(self.op.returns),
            growth_bytes: bytes(self.op.grows).min(MAX_REPLY_BYTES),
        }
    }
}
