//! `XINFO`.

use super::groups::{ROW_BYTES, consumers_bound, write_pending};
use super::{
    NO_SUCH_KEY, TEXT_BYTES, bad_option, entry_weight, foreseen, no_group, paid_for, subcommand,
    write_entries, write_entry, write_help,
};
use crate::store::MAX_REPLY_BYTES;
use crate::store::encoding::{Key, tagged};
use crate::store::error::Error;
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::View;
use crate::store::syntax::Syntax;
use crate::store::types::stream::{
    ALL, Consumer, Group, Id, Numbers, Progress, RECORD_WEIGHT, Records,
};
use crate::store::types::{Stream, Variant};

const HELP: &[&str] = &[
    "XINFO <subcommand> takes:",
    "STREAM key [FULL [COUNT count]]: describes a stream",
    "GROUPS key: lists its groups",
    "CONSUMERS key group: lists a group's consumers",
];

ops!(
    #[op(id = 334, version = 1, returns = |shard| TEXT_BYTES + bound(shard, &key, subject))]
    #[command("xinfo", -2, Read, Keys::MOVABLE, "Describes a stream, its groups or their consumers.",
        |s| parse(&s))]
    fn info(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        subject: Subject<'_>,
    ) -> Outcome {
        let now_ms = view.now_ms;
        let mut stream = || Stream::of(view.get(&key))?.ok_or(NO_SUCH_KEY);
        reply.whole(|reply| match subject {
            Subject::Help => write_help(HELP, reply),
            Subject::Stream => describe(stream()?, reply),
            Subject::All { count } => describe_all(stream()?, count as usize, reply),
            Subject::Groups => list_groups(stream()?, reply),
            Subject::Consumers { group } => match stream()?.group(group) {
                Some(group) => list_consumers(stream()?.consumers(group), now_ms, reply),
                None => no_group(&key, group, reply),
            },
        })
    }
);

tagged! {
    enum Subject<'a> {
        0 => Help,
        1 => Stream,
        /// With at most `count` items of each list.
        2 => All { count: u64 },
        3 => Groups,
        4 => Consumers { group: &'a [u8] },
    }
}

fn bound(shard: Outlook<'_>, key: &[u8], subject: Subject<'_>) -> usize {
    let stream = foreseen(shard, key);
    match subject {
        Subject::Help => 0,
        Subject::Stream => 2 * shard.with_growth(entry_weight(stream)),
        Subject::All { .. } => MAX_REPLY_BYTES,
        Subject::Groups => shard.with_growth(stream.groups().map(|it| group_bytes(&it)).sum()),
        Subject::Consumers { group } => consumers_bound(shard, key, group),
    }
}

fn group_bytes((name, _): &(&[u8], Group)) -> usize {
    RECORD_WEIGHT + name.len()
}

fn consumer_bytes(consumer: &Consumer<'_>) -> usize {
    ROW_BYTES + consumer.name.len()
}

/// The fields of a map.
impl Reply<'_> {
    fn named_number(&mut self, name: &str, number: impl Into<Option<u64>>) {
        self.bulk(name);
        match number.into() {
            Some(number) => self.integer(number as i64),
            None => self.null(),
        }
    }

    fn named_id(&mut self, name: &str, id: Id) {
        self.bulk(name);
        id.reply(self);
    }

    fn own_name(&mut self, name: &[u8]) {
        self.bulk("name");
        self.bulk(name);
    }
}

/// Starts a map that has `more` fields after these.
fn write_counters(stream: Records<'_>, more: usize, reply: &mut Reply<'_>) {
    let head = stream.head();
    reply.map(7 + more);
    reply.named_number("length", head.length);
    reply.named_number("radix-tree-keys", head.blocks);
    reply.named_number("radix-tree-nodes", head.blocks.saturating_add(1));
    reply.named_id("last-generated-id", head.last);
    reply.named_id("max-deleted-entry-id", head.max_deleted);
    reply.named_number("entries-added", head.added);
    reply.named_id("recorded-first-entry-id", stream.first_id());
}

fn write_position(group: Group, progress: Progress, reply: &mut Reply<'_>) {
    reply.named_id("last-delivered-id", group.last_delivered);
    reply.named_number("entries-read", group.entries_read);
    reply.named_number("lag", progress.lag(group).map(i64::cast_unsigned));
}

fn describe(stream: Records<'_>, reply: &mut Reply<'_>) -> Outcome {
    write_counters(stream, 3, reply);
    reply.named_number("groups", stream.head().groups);
    let ends = [stream.entries(ALL).next(), stream.entries_backward(ALL).next()];
    for (name, entry) in ["first-entry", "last-entry"].into_iter().zip(ends) {
        reply.bulk(name);
        match entry {
            Some(entry) => reply.spend(entry.weight()).map(|()| write_entry(entry, reply))?,
            None => reply.null(),
        }
    }
    Ok(())
}

fn describe_all(stream: Records<'_>, count: usize, reply: &mut Reply<'_>) -> Outcome {
    write_counters(stream, 2, reply);
    reply.bulk("entries");
    write_entries(stream.entries(ALL).take(count), reply)?;
    let (groups, progress) = (paid_for(stream.groups(), group_bytes, reply)?, stream.progress());
    reply.bulk("groups");
    reply.array(groups.len());
    let mut numbers = Numbers::default();
    for (name, group) in groups {
        numbers.visit(group.number)?;
        reply.map(7);
        reply.own_name(name);
        write_position(group, progress, reply);
        reply.named_number("pel-count", group.pending);
        reply.bulk("pending");
        write_pending(
            stream,
            stream.all_pending(group, None, ALL).take(count),
            |it| it.delivered_ms,
            reply,
        )?;
        let consumers = paid_for(stream.consumers(group), consumer_bytes, reply)?;
        reply.bulk("consumers");
        reply.array(consumers.len());
        for consumer in consumers {
            numbers.visit(consumer.number)?;
            reply.map(4);
            reply.own_name(consumer.name);
            reply.named_number("seen-time", consumer.seen_ms);
            reply.named_number("pel-count", consumer.pending);
            let owned = stream.all_pending(group, Some(consumer.number), ALL).take(count);
            let owned = paid_for(owned, |_| ROW_BYTES, reply)?;
            reply.bulk("pending");
            reply.array(owned.len());
            for (id, pending) in owned {
                reply.array(3);
                id.reply(reply);
                reply.integer(pending.delivered_ms as i64);
                reply.integer(pending.deliveries as i64);
            }
        }
    }
    Ok(())
}

fn list_groups(stream: Records<'_>, reply: &mut Reply<'_>) -> Outcome {
    let (groups, progress) = (paid_for(stream.groups(), group_bytes, reply)?, stream.progress());
    reply.array(groups.len());
    for (name, group) in groups {
        reply.map(6);
        reply.own_name(name);
        reply.named_number("consumers", group.consumers);
        reply.named_number("pending", group.pending);
        write_position(group, progress, reply);
    }
    Ok(())
}

fn list_consumers<'a>(
    consumers: impl Iterator<Item = Consumer<'a>>,
    now_ms: u64,
    reply: &mut Reply<'_>,
) -> Outcome {
    let consumers = paid_for(consumers, consumer_bytes, reply)?;
    reply.array(consumers.len());
    for consumer in consumers {
        reply.map(3);
        reply.own_name(consumer.name);
        reply.named_number("pending", consumer.pending);
        reply.named_number("idle", now_ms.saturating_sub(consumer.seen_ms));
    }
    Ok(())
}

fn parse<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Subject<'a>), Error> {
    let known = [("help", 2), ("stream", -3), ("groups", 3), ("consumers", 4)];
    let is = |place, word: &[u8]| syntax.word(place).eq_ignore_ascii_case(word);
    let subject = match (subcommand(syntax, "xinfo", &known)?, syntax.arguments.len()) {
        ("help", _) => return Ok((Key(b""), Subject::Help)),
        ("groups", _) => Subject::Groups,
        ("consumers", _) => Subject::Consumers { group: syntax.word(3) },
        (_, 3) => Subject::Stream,
        (_, 4) if is(3, b"full") => Subject::All { count: 10 },
        (_, 6) if is(3, b"full") && is(4, b"count") => match syntax.integer(5)? {
            ..0 => Subject::All { count: 10 },
            0 => Subject::All { count: u64::MAX },
            count => Subject::All { count: count as u64 },
        },
        _ => return Err(bad_option(syntax, "XINFO")),
    };
    Ok((Key(syntax.word(2)), subject))
}
