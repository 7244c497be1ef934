//! The commands on streams, and what they share.

pub(super) mod claims;
pub(super) mod entries;
pub(super) mod groups;
pub(super) mod ids;
pub(super) mod info;
pub(super) mod reads;

use kcensus_codec::resp::Writer;

use crate::store::MAX_KEY_BYTES;
use crate::store::error::{Error, MALFORMED, Refusal, excerpt};
use crate::store::events::Topic;
use crate::store::op::Outcome;
use crate::store::outlook::Outlook;
use crate::store::reply::Reply;
use crate::store::state::{Editor, Entry};
use crate::store::subcommand::bad_subcommand;
use crate::store::syntax::Syntax;
use crate::store::types::stream::{GroupEditor, ITEM_WEIGHT, Id, Item, RECORD_WEIGHT, Records};
use crate::store::types::{Stream, Variant};

const NO_SUCH_KEY: Refusal = "ERR no such key";

/// More than an error that quotes two names takes, or a page of help, or the numbers of `XINFO STREAM`.
const TEXT_BYTES: usize = 1024;

/// A key that is not there has none.
pub(super) fn records(entry: Option<Entry<'_>>) -> Result<Records<'_>, Refusal> {
    Ok(Stream::of(entry)?.unwrap_or(Records::NONE))
}

fn foreseen<'a>(shard: Outlook<'a>, key: &[u8]) -> Records<'a> {
    records(shard.get(key)).unwrap_or(Records::NONE)
}

/// The most that `count` different entries of a span take in a reply.
fn span_bound(shard: Outlook<'_>, key: &[u8], span: (Id, Id), count: u64) -> usize {
    shard.with_growth(foreseen(shard, key).weight_bound(span, count)).min(shard.heaviest(key))
}

/// The most that any one entry does, or the id of one that is gone.
fn entry_weight(stream: Records<'_>) -> usize {
    (stream.head().heaviest as usize).max(ITEM_WEIGHT)
}

/// The most that a new group or consumer adds to a stream.
fn name_weight(name: &[u8]) -> usize {
    4 * RECORD_WEIGHT + 2 * name.len()
}

/// The name of a group or a consumer.
fn name(word: &[u8]) -> Result<&[u8], Error> {
    let too_long = Error::Invalid("ERR the name of a group or consumer is limited to 16 KiB");
    if word.len() <= MAX_KEY_BYTES { Ok(word) } else { Err(too_long) }
}

fn write_entry(entry: Item<'_>, reply: &mut Writer<'_>) {
    reply.array(2);
    entry.id.reply(reply);
    reply.array(2 * entry.fields().count());
    for (name, value) in entry.fields() {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// Pays for items as it gathers them, so it gathers no more than a reply can hold.
fn paid_for<T>(
    items: impl Iterator<Item = T>,
    weight: impl Fn(&T) -> usize,
    reply: &mut Reply<'_>,
) -> Result<Vec<T>, Refusal> {
    items.map(|item| reply.spend(weight(&item)).map(|()| item)).collect()
}

fn write_entries<'a>(entries: impl Iterator<Item = Item<'a>>, reply: &mut Reply<'_>) -> Outcome {
    let entries = paid_for(entries, |entry| entry.weight(), reply)?;
    reply.array(entries.len());
    entries.into_iter().for_each(|entry| write_entry(entry, reply));
    Ok(())
}

/// Changes a group that is there.
fn change_group<R>(
    editor: &mut Editor<'_>,
    (key, group): (&[u8], &[u8]),
    change: impl FnOnce(&mut GroupEditor<'_>) -> R,
) -> Result<R, Refusal> {
    editor.change(key, |stream: &mut Stream| stream.change_group(group, change))?.ok_or(MALFORMED)
}

/// The same, on behalf of a consumer, which may be new. `change` gets its number.
fn change_group_as(
    editor: &mut Editor<'_>,
    (key, group, consumer): (&[u8], &[u8], &[u8]),
    change: impl FnOnce(&mut GroupEditor<'_>, u64),
) -> Outcome {
    let now_ms = editor.now_ms;
    let is_new = change_group(editor, (key, group), |editor| {
        let consumers = editor.group.consumers;
        let number = editor.see(consumer, now_ms);
        change(editor, number);
        editor.group.consumers > consumers
    })?;
    if is_new {
        editor.note(Topic::Stream, "xgroup-createconsumer", key);
    }
    Ok(())
}

/// Replies that a stream lacks a group.
fn no_group(key: &[u8], group: &[u8], reply: &mut Reply<'_>) -> Outcome {
    let (key, group) = (excerpt(key, 128), excerpt(group, 128));
    reply.error(&format!("NOGROUP No such consumer group '{group}' for key name '{key}'"));
    Ok(())
}

/// The same, where the key may be missing too.
fn no_key_or_group(key: &[u8], group: &[u8], context: &str, reply: &mut Reply<'_>) -> Outcome {
    let (key, group) = (excerpt(key, 128), excerpt(group, 128));
    reply.error(&format!("NOGROUP No such key '{key}' or consumer group '{group}'{context}"));
    Ok(())
}

/// Checks a subcommand against the names and arities of those that `command` has. Returns its name.
fn subcommand(
    syntax: &Syntax<'_>,
    command: &str,
    known: &[(&'static str, isize)],
) -> Result<&'static str, Error> {
    let (word, words) = (syntax.word(1), syntax.arguments.len() as isize);
    let takes = |arity: isize| words == arity || arity < 0 && words >= -arity;
    let found = known.iter().find(|it| word.eq_ignore_ascii_case(it.0.as_bytes()) && takes(it.1));
    let names = || Vec::from_iter(known.iter().map(|it| it.0));
    found.map(|it| it.0).ok_or_else(|| bad_subcommand(command, word, &names()))
}

fn bad_option(syntax: &Syntax<'_>, command: &str) -> Error {
    let text = "ERR unknown subcommand or wrong number of arguments for '{}'";
    Error::quoting(&format!("{text}. Try {command} HELP."), syntax.word(1))
}

fn write_help(lines: &[&str], reply: &mut Reply<'_>) -> Outcome {
    reply.array(lines.len());
    lines.iter().for_each(|line| reply.simple(line));
    Ok(())
}
