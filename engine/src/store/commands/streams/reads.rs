//! `XREAD` and `XREADGROUP`. Each tries once: whoever takes the command does any waiting.

use kcensus_codec::resp::{Version, Writer, parse_integer};

use super::{
    TEXT_BYTES, change_group_as, entry_weight, foreseen, ids, name, name_weight, no_key_or_group,
    records, span_bound, write_entry,
};
use crate::store::MAX_REPLY_BYTES;
use crate::store::encoding::{KeyList, List, Operand};
use crate::store::error::{Error, MALFORMED, REPLY_TOO_LARGE, SYNTAX};
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::{FRAME_BYTES, Reply};
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::stream::{ITEM_WEIGHT, Id, Item, Pending};

ops!(
    /// `starts` holds an `Option<Id>` for each key: the id to read after, or none for `$`.
    #[op(id = 327, version = 1, returns = |shard| read_bound(shard, keys, starts, count))]
    #[command("xread", -4, Read, Keys::MOVABLE, "Returns the entries after some ids, and may wait for them.",
        |s| parse(s, false).map(|it| (it.keys, it.starts, it.count)))]
    fn read(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        keys: KeyList<'_>,
        starts: &[u8],
        count: u64,
    ) -> Outcome {
        let mut answer = Answer::default();
        for (key, start) in sources(keys, starts) {
            let stream = records(view.get(key))?;
            let entries = start
                .and_then(Id::next)
                .into_iter()
                .flat_map(|first| stream.entries((first, Id::MAX)));
            answer.add(key, entries.map(Ok).take(count as usize), false, reply);
        }
        answer.finish(reply)
    }

    /// Here no id stands for `>`. What a delivery adds to any reply is within what it returns.
    #[op(id = 328, version = 1,
        returns = |shard| TEXT_BYTES + delivery_bound(shard, keys, count),
        grows = |shard| name_weight(consumer) + delivery_bound(shard, keys, count))]
    #[command("xreadgroup", -7, Write, Keys::MOVABLE, "Gives entries to a consumer, and may wait for them.",
        |s| parse(s, true).map(|it| (it.keys, it.starts, it.count, it.group, it.consumer, it.needs_ack)))]
    fn read_group(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        keys: KeyList<'_>,
        starts: &[u8],
        count: u64,
        group: &[u8],
        consumer: &[u8],
        needs_ack: bool,
    ) -> Outcome {
        for key in keys.iter() {
            if records(editor.get(key))?.group(group).is_none() {
                return no_key_or_group(key, group, " in XREADGROUP with GROUP option", reply);
            }
        }
        let mut answer = Answer::default();
        for (key, start) in sources(keys, starts) {
            let mut delivery =
                Delivery { key, group, consumer, count: count as usize, answer: &mut answer };
            match start {
                None => delivery.of_new(editor, reply, needs_ack)?,
                Some(start) => delivery.again(editor, reply, start)?,
            }
        }
        answer.finish(reply)
    }
);

fn sources<'a>(
    keys: KeyList<'a>,
    mut starts: &'a [u8],
) -> impl Iterator<Item = (&'a [u8], Option<Id>)> {
    keys.0.iter().zip(std::iter::from_fn(move || Operand::read(&mut starts)))
}

/// What a stream takes in a reply besides its entries.
fn key_bytes(key: &[u8]) -> usize {
    key.len() + 2 * FRAME_BYTES
}

fn read_bound(shard: Outlook<'_>, keys: KeyList<'_>, starts: &[u8], count: u64) -> usize {
    let spans =
        sources(keys, starts).filter_map(|(key, start)| Some((key, (start?.next()?, Id::MAX))));
    let bounds = spans.map(|(key, span)| key_bytes(key) + span_bound(shard, key, span, count));
    bounds.sum::<usize>().min(MAX_REPLY_BYTES)
}

/// A command ahead may move the group back, so any entries may be delivered.
fn delivery_bound(shard: Outlook<'_>, keys: KeyList<'_>, count: u64) -> usize {
    let bounds = keys.iter().map(|key| {
        let weight = entry_weight(foreseen(shard, key)).saturating_mul(count as usize);
        key_bytes(key) + shard.with_growth(weight).min(shard.heaviest(key))
    });
    bounds.sum::<usize>().min(MAX_REPLY_BYTES)
}

/// The streams that have something to say. It ends where the reply is full, since a reader that got an
/// error for being far behind would never catch up.
#[derive(Default)]
struct Answer {
    streams: usize,
    bytes: Vec<u8>,
    is_full: bool,
}

/// An entry, or the id of one that is gone.
type Found<'a> = Result<Item<'a>, Id>;

impl Answer {
    /// Adds as many entries as fit. Returns the ids of those that are not gone, unless it left the stream out.
    fn add<'a>(
        &mut self,
        key: &[u8],
        entries: impl Iterator<Item = Found<'a>>,
        even_if_none: bool,
        reply: &mut Reply<'_>,
    ) -> Option<Vec<Id>> {
        let mut entries = entries.peekable();
        if self.is_full || !even_if_none && entries.peek().is_none() {
            return None;
        }
        let mut fits = |bytes| {
            self.is_full = reply.spend(bytes).is_err();
            !self.is_full
        };
        fits(key_bytes(key)).then_some(())?;
        let entries =
            Vec::from_iter(entries.take_while(|it| fits(it.map_or(ITEM_WEIGHT, Item::weight))));
        if self.is_full && entries.is_empty() {
            return None;
        }
        self.streams += 1;
        let out = &mut Writer::new(&mut self.bytes, reply.version());
        if out.version() == Version::Resp2 {
            out.array(2);
        }
        out.bulk(key);
        out.array(entries.len());
        for found in &entries {
            match *found {
                Ok(entry) => write_entry(entry, out),
                Err(id) => {
                    out.array(2);
                    id.reply(out);
                    out.null_array();
                }
            }
        }
        Some(entries.iter().flatten().map(|entry| entry.id).collect())
    }

    fn finish(self, reply: &mut Reply<'_>) -> Outcome {
        match (self.streams, reply.version()) {
            (0, _) if self.is_full => return Err(REPLY_TOO_LARGE),
            (0, _) => reply.null_array(),
            (streams, Version::Resp2) => reply.array(streams),
            (streams, Version::Resp3) => reply.map(streams),
        }
        reply.raw(&self.bytes);
        Ok(())
    }
}

/// What `XREADGROUP` does on one stream.
struct Delivery<'a> {
    key: &'a [u8],
    group: &'a [u8],
    consumer: &'a [u8],
    count: usize,
    answer: &'a mut Answer,
}

impl Delivery<'_> {
    /// If there is nothing new, nothing changes.
    fn of_new(
        &mut self,
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        needs_ack: bool,
    ) -> Outcome {
        let stream = records(editor.get(self.key))?;
        let first = stream.group(self.group).ok_or(MALFORMED)?.last_delivered.next();
        let entries = first.into_iter().flat_map(|first| stream.entries((first, Id::MAX)));
        let Some(ids) = self.answer.add(self.key, entries.map(Ok).take(self.count), false, reply)
        else {
            return Ok(());
        };
        let (progress, delivered_ms) = (stream.progress(), editor.now_ms);
        change_group_as(editor, (self.key, self.group, self.consumer), |editor, owner| {
            for id in ids {
                progress.advance(&mut editor.group, id);
                if needs_ack {
                    editor.assign(id, Pending { owner, delivered_ms, deliveries: 1 });
                }
            }
        })
    }

    /// Of what the consumer has pending after `start`.
    fn again(&mut self, editor: &mut Editor<'_>, reply: &mut Reply<'_>, start: Id) -> Outcome {
        let stream = records(editor.get(self.key))?;
        let group = stream.group(self.group).ok_or(MALFORMED)?;
        let owned = stream.consumer(group, self.consumer).zip(start.next()).into_iter();
        let owned = owned
            .flat_map(|(it, first)| stream.all_pending(group, Some(it.number), (first, Id::MAX)));
        let entries = owned.map(|(id, _)| stream.entry(id).ok_or(id)).take(self.count);
        let Some(ids) = self.answer.add(self.key, entries, true, reply) else { return Ok(()) };
        let old =
            Vec::from_iter(ids.into_iter().filter_map(|id| Some((id, stream.pending(group, id)?))));
        let delivered_ms = editor.now_ms;
        change_group_as(editor, (self.key, self.group, self.consumer), |editor, owner| {
            for (id, Pending { deliveries, .. }) in old {
                editor.assign(
                    id,
                    Pending { owner, delivered_ms, deliveries: deliveries.saturating_add(1) },
                );
            }
        })
    }
}

struct Request<'a> {
    keys: KeyList<'a>,
    starts: &'a [u8],
    count: u64,
    group: &'a [u8],
    consumer: &'a [u8],
    needs_ack: bool,
}

fn parse(syntax: Syntax<'_>, in_group: bool) -> Result<Request<'_>, Error> {
    let (mut count, mut names, mut needs_ack) = (0, None, true);
    let mut words = syntax.arguments.skip(1);
    loop {
        let taken = match (Keyword::new(words.get(0).ok_or(SYNTAX)?).as_str(), words.len()) {
            ("streams", 2..) => break,
            ("block", 2..) => timeout_ms(words.at(1)).map(|_| 2)?,
            ("count", 2..) => {
                count = integer(words.at(1))?;
                2
            }
            ("group", 3..) if in_group => {
                names = Some((name(words.at(1))?, name(words.at(2))?));
                3
            }
            ("noack", _) if in_group => {
                needs_ack = false;
                1
            }
            (option @ "group", 3..) | (option @ "noack", _) => {
                let text =
                    "ERR The {} option is only supported by XREADGROUP. You called XREAD instead.";
                return Err(Error::quoting(text, option.to_uppercase().as_bytes()));
            }
            _ => return Err(SYNTAX),
        };
        words = words.skip(taken);
    }
    let (words, streams) = (words.skip(1), words.len() / 2);
    if !words.len().is_multiple_of(2) {
        return Err(Error::Invalid(
            "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
        ));
    }
    if in_group && names.is_none() {
        return Err(Error::Invalid("ERR Missing GROUP option for XREADGROUP"));
    }
    let keys_bytes = List::pack(words.iter().take(streams), syntax.room).0.len();
    for word in words.skip(streams).iter() {
        parse_start(word, in_group)?.write(syntax.room);
    }
    let ((keys, starts), (group, consumer)) =
        (syntax.room.split_at(keys_bytes), names.unwrap_or_default());
    let count = if count > 0 { count } else { i64::MAX } as u64;
    Ok(Request { keys: KeyList(List(keys)), starts, count, group, consumer, needs_ack })
}

fn parse_start(word: &[u8], in_group: bool) -> Result<Option<Id>, Error> {
    match (word, in_group) {
        (b"$", false) | (b">", true) => Ok(None),
        (b"$", true) => Err(Error::Invalid(
            "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of \
             this consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID \
             would just return an empty result set.",
        )),
        (b">", false) => Err(Error::Invalid(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
             <consumer> option.",
        )),
        _ => ids::id(word).map(Some),
    }
}

fn timeout_ms(word: &[u8]) -> Result<u64, Error> {
    let timeout = parse_integer(word)
        .ok_or(Error::Invalid("ERR timeout is not an integer or out of range"))?;
    u64::try_from(timeout).or(Err(Error::Invalid("ERR timeout is negative")))
}
