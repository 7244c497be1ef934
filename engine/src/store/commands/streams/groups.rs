//! The commands that manage consumer groups, and list and acknowledge what they have pending.

use super::ids::{self, Ids};
use super::{
    TEXT_BYTES, bad_option, change_group, change_group_as, foreseen, name, name_weight, no_group,
    no_key_or_group, paid_for, records, subcommand, write_help,
};
use crate::store::encoding::{Key, packed, tagged};
use crate::store::error::{Error, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::stream::{Group, Id, Pending, Records};
use crate::store::types::{Stream, Variant};
use crate::store::{MAX_KEY_BYTES, MAX_REPLY_BYTES};

/// More than a pending entry or a consumer takes in a reply, besides the consumer's name.
pub(super) const ROW_BYTES: usize = 128;

const HELP: &[&str] = &[
    "XGROUP <subcommand> takes:",
    "CREATE key group id|$ [MKSTREAM] [ENTRIESREAD count]: makes a group that reads after the id",
    "SETID key group id|$ [ENTRIESREAD count]: makes a group read after the id",
    "DESTROY key group: removes a group",
    "CREATECONSUMER key group consumer: adds a consumer",
    "DELCONSUMER key group consumer: removes a consumer, and what it has pending",
];

ops!(
    #[op(id = 329, version = 1, returns = |_| TEXT_BYTES,
        grows = |_| name_weight(if let Action::Add { consumer } = action { consumer } else { group }))]
    #[command("xgroup", -2, Write, Keys::MOVABLE, "Manages consumer groups and their consumers.",
        |s| parse_action(&s))]
    fn manage(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        group: &[u8],
        action: Action<'_>,
    ) -> Outcome {
        let stream = match action {
            Action::Help => return write_help(HELP, reply),
            Action::Create { makes_stream: true, .. } => records(editor.get(&key))?,
            _ => Stream::of(editor.get(&key))?.ok_or(
                "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want \
                 to use the MKSTREAM option to create an empty stream automatically.",
            )?,
        };
        let last = stream.head().last;
        match (action, stream.group(group)) {
            (Action::Create { .. }, Some(_)) => {
                return Err("BUSYGROUP Consumer Group name already exists");
            }
            (Action::Create { at, .. }, None) => {
                let create = |it: &mut Stream| {
                    it.create_group(group, at.id.unwrap_or(last), at.entries_read)
                };
                editor.change(&key, create)?;
                editor.note(Topic::Stream, "xgroup-create", &key);
                reply.ok();
            }
            (Action::Destroy, None) => reply.flag(false),
            (Action::Destroy, Some(_)) => {
                editor.change(&key, |stream: &mut Stream| stream.destroy_group(group))?;
                editor.note(Topic::Stream, "xgroup-destroy", &key);
                reply.flag(true);
            }
            (Action::Move { to }, Some(_)) => {
                change_group(editor, (&key, group), |editor| {
                    editor.group.last_delivered = to.id.unwrap_or(last);
                    editor.group.entries_read = to.entries_read;
                })?;
                editor.note(Topic::Stream, "xgroup-setid", &key);
                reply.ok();
            }
            (Action::Add { consumer }, Some(found)) => {
                let is_new = stream.consumer(found, consumer).is_none();
                if is_new {
                    change_group_as(editor, (&key, group, consumer), |_, _| {})?;
                }
                reply.flag(is_new);
            }
            (Action::Remove { consumer }, Some(found)) => {
                let pending = stream.consumer(found, consumer).map(|consumer| consumer.pending);
                if pending.is_some() {
                    change_group(editor, (&key, group), |editor| editor.remove_consumer(consumer))?;
                    editor.note(Topic::Stream, "xgroup-delconsumer", &key);
                }
                reply.integer(pending.unwrap_or(0) as i64);
            }
            _ => return no_group(&key, group, reply),
        }
        Ok(())
    }

    #[op(id = 330, version = 1)]
    #[command("xack", -4, Write, Keys::ONE, "Acknowledges pending entries.",
        |s| Ok((s.key(), s.word(2), Ids::pack(s.arguments.skip(3).iter(), s.room)?)))]
    fn acknowledge(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        group: &[u8],
        ids: Ids<'_>,
    ) -> Outcome {
        let (stream, mut count) = (records(editor.get(&key))?, 0);
        if stream
            .group(group)
            .is_some_and(|it| ids.iter().any(|id| stream.pending(it, id).is_some()))
        {
            count = change_group(editor, (&key, group), |editor| {
                ids.iter().filter(|id| editor.acknowledge(*id)).count()
            })?;
        }
        reply.count(count);
        Ok(())
    }

    #[op(id = 331, version = 1, returns = |shard| TEXT_BYTES + match query {
        Some(query) => (query.count as usize).saturating_mul(ROW_BYTES + MAX_KEY_BYTES).min(MAX_REPLY_BYTES),
        None => consumers_bound(shard, &key, group),
    })]
    #[command("xpending", -3, Read, Keys::ONE, "Sums up or lists what a group has pending.",
        |s| Ok((s.key(), s.word(2), parse_query(&s)?)))]
    fn pending(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        group: &[u8],
        query: Option<Query<'_>>,
    ) -> Outcome {
        let stream = records(view.get(&key))?;
        let Some(group) = stream.group(group) else {
            return no_key_or_group(&key, group, "", reply);
        };
        let Some(query) = query else { return summarise(stream, group, reply) };
        let owner = match query.consumer.map(|name| stream.consumer(group, name)) {
            Some(None) => return write_pending(stream, [].into_iter(), |_| 0, reply),
            consumer => consumer.flatten().map(|consumer| consumer.number),
        };
        let idle_ms = |pending: Pending| view.now_ms.saturating_sub(pending.delivered_ms);
        let idle = stream
            .all_pending(group, owner, query.span)
            .filter(|it| idle_ms(it.1) >= query.min_idle_ms);
        write_pending(stream, idle.take(query.count as usize), idle_ms, reply)
    }
);

/// The most that a row for each of a group's consumers takes.
pub(super) fn consumers_bound(shard: Outlook<'_>, key: &[u8], group: &[u8]) -> usize {
    let stream = foreseen(shard, key);
    let consumers = stream.group(group).into_iter().flat_map(|group| stream.consumers(group));
    shard.with_growth(consumers.map(|consumer| ROW_BYTES + consumer.name.len()).sum())
}

/// A row for each: its id, its consumer, a time, and how often it was delivered.
pub(super) fn write_pending(
    stream: Records<'_>,
    pending: impl Iterator<Item = (Id, Pending)>,
    time_ms: impl Fn(Pending) -> u64,
    reply: &mut Reply<'_>,
) -> Outcome {
    let rows = pending.map(|(id, it)| (id, stream.numbered(it.owner).unwrap_or_default().name, it));
    let rows = paid_for(rows, |row| ROW_BYTES + row.1.len(), reply)?;
    reply.array(rows.len());
    for (id, consumer, pending) in rows {
        reply.array(4);
        id.reply(reply);
        reply.bulk(consumer);
        reply.integer(time_ms(pending) as i64);
        reply.integer(pending.deliveries as i64);
    }
    Ok(())
}

fn summarise(stream: Records<'_>, group: Group, reply: &mut Reply<'_>) -> Outcome {
    let owners = stream.consumers(group).filter(|consumer| consumer.pending > 0);
    let owners = paid_for(owners, |consumer| ROW_BYTES + consumer.name.len(), reply)?;
    reply.array(4);
    reply.integer(group.pending as i64);
    let Some((first, last)) = stream.pending_span(group) else {
        reply.null();
        reply.null();
        reply.null_array();
        return Ok(());
    };
    first.reply(reply);
    last.reply(reply);
    reply.array(owners.len());
    for consumer in owners {
        reply.array(2);
        reply.bulk(consumer.name);
        reply.bulk(itoa::Buffer::new().format(consumer.pending));
    }
    Ok(())
}

packed! {
    /// Where a group reads from.
    struct Position {
        /// Or the stream's last.
        id: Option<Id>,
        entries_read: Option<u64>,
    }
}

tagged! {
    enum Action<'a> {
        0 => Help,
        1 => Create { at: Position, makes_stream: bool },
        2 => Move { to: Position },
        3 => Destroy,
        4 => Add { consumer: &'a [u8] },
        5 => Remove { consumer: &'a [u8] },
    }
}

fn parse_action<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, &'a [u8], Action<'a>), Error> {
    let known = [
        ("help", 2),
        ("create", -5),
        ("setid", -5),
        ("destroy", 4),
        ("createconsumer", 5),
        ("delconsumer", 5),
    ];
    let action = match subcommand(syntax, "xgroup", &known)? {
        "help" => return Ok((Key(b""), b"", Action::Help)),
        "destroy" => Action::Destroy,
        "createconsumer" => Action::Add { consumer: name(syntax.word(4))? },
        "delconsumer" => Action::Remove { consumer: syntax.word(4) },
        other => parse_position(syntax, other == "create")?,
    };
    Ok((Key(syntax.word(2)), name(syntax.word(3))?, action))
}

fn parse_position<'a>(syntax: &Syntax<'a>, creates: bool) -> Result<Action<'a>, Error> {
    let (mut makes_stream, mut entries_read) = (false, -1);
    let mut words = syntax.arguments.skip(5).iter();
    while let Some(word) = words.next() {
        match Keyword::new(word).as_str() {
            "mkstream" if creates => makes_stream = true,
            "entriesread" if let Some(word) = words.next() => entries_read = integer(word)?,
            _ => return Err(bad_option(syntax, "XGROUP")),
        }
        if entries_read < -1 {
            return Err(Error::Invalid("ERR value for ENTRIESREAD must be positive or -1"));
        }
    }
    let id = match syntax.word(4) {
        b"$" => None,
        word => Some(if creates { ids::id(word) } else { ids::bound(word, 0) }?),
    };
    let at = Position { id, entries_read: entries_read.try_into().ok() };
    Ok(if creates { Action::Create { at, makes_stream } } else { Action::Move { to: at } })
}

packed! {
    struct Query<'a> {
        min_idle_ms: u64,
        span: (Id, Id),
        count: u64,
        consumer: Option<&'a [u8]>,
    }
}

fn parse_query<'a>(syntax: &Syntax<'a>) -> Result<Option<Query<'a>>, Error> {
    let (mut words, mut min_idle_ms) = (syntax.arguments.skip(3), 0);
    match words.len() {
        0 => return Ok(None),
        3..=6 if words[0].eq_ignore_ascii_case(b"idle") => {
            (min_idle_ms, words) = (integer(words.at(1))?.max(0) as u64, words.skip(2));
        }
        3..=6 => {}
        _ => return Err(SYNTAX),
    }
    let count = integer(words.get(2).ok_or(SYNTAX)?)?.max(0) as u64;
    let span = ids::span(words.at(0), words.at(1))?;
    Ok(Some(Query { min_idle_ms, span, count, consumer: words.get(3) }))
}
