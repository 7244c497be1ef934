//! The commands that add, list and remove a stream's entries.

use super::ids::{self, Ids};
use super::{NO_SUCH_KEY, records, span_bound, write_entries};
use crate::store::MAX_REPLY_BYTES;
use crate::store::encoding::{Key, List, Operand, tagged};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::stream::{
    ALL, BLOCK_ITEMS, Id, Item, Keep, MAX_ENTRY_BYTES, RECORD_WEIGHT, Trim,
};
use crate::store::types::{Stream, ValueType, Variant};

ops!(
    #[op(id = 320, version = 1,
        grows = |_| Item { id: Id::MIN, names, values: values.0 }.weight() + names.0.len() + 3 * RECORD_WEIGHT)]
    #[command("xadd", -5, Grow, Keys::ONE, "Appends an entry, and perhaps trims the stream.", parse_add)]
    fn add(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        creates: bool,
        trim: Option<Trim>,
        id: NewId,
        names: List<'_>,
        values: List<'_>,
    ) -> Outcome {
        let last = match Stream::of(editor.get(&key))? {
            Some(stream) => stream.head().last,
            None if creates => Id::MIN,
            None => {
                reply.null();
                return Ok(());
            }
        };
        let id = id.after(last, editor.now_ms)?;
        let trimmed = editor.change(&key, |stream: &mut Stream| {
            stream.append(Item { id, names, values: values.0 });
            trim.and_then(|trim| stream.view().excess(trim)).map(|end| stream.trim(end))
        })?;
        editor.note(Topic::Stream, "xadd", &key);
        if trimmed.is_some() {
            editor.note(Topic::Stream, "xtrim", &key);
        }
        id.reply(reply);
        Ok(())
    }

    #[op(id = 321, version = 1)]
    #[command("xtrim", -4, Write, Keys::ONE, "Removes the oldest entries.", |s| parse_trim(&s))]
    fn remove_oldest(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        trim: Trim,
    ) -> Outcome {
        let mut removed = 0;
        if let Some(end) = records(editor.get(&key))?.excess(trim) {
            removed = editor.change(&key, |stream: &mut Stream| stream.trim(end))?;
            editor.note(Topic::Stream, "xtrim", &key);
        }
        reply.integer(removed as i64);
        Ok(())
    }

    #[op(id = 322, version = 1)]
    #[command("xdel", -3, Write, Keys::ONE, "Deletes entries.",
        |s| Ok((s.key(), Ids::pack(s.arguments.skip(2).iter(), s.room)?)))]
    fn delete(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        ids: Ids<'_>,
    ) -> Outcome {
        let (stream, mut removed) = (records(editor.get(&key))?, 0);
        if ids.iter().any(|id| stream.entry(id).is_some()) {
            let delete = |stream: &mut Stream| ids.iter().filter(|id| stream.delete(*id)).count();
            removed = editor.change(&key, delete)?;
            editor.note(Topic::Stream, "xdel", &key);
        }
        reply.count(removed);
        Ok(())
    }

    #[op(id = 323, version = 1)]
    #[command("xlen", 2, Read, Keys::ONE, "Counts the entries.", |s| Ok(s.key()))]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.integer(records(view.get(&key))?.head().length as i64);
        Ok(())
    }

    #[op(id = 324, version = 1, returns = |shard| span_bound(shard, &key, span, count))]
    #[command("xrange", -4, Read, Keys::ONE, "Returns the entries between two ids.",
        |s| Ok((s.key(), ids::span(s.word(2), s.word(3))?, parse_count(&s)?, false)))]
    #[command("xrevrange", -4, Read, Keys::ONE, "Returns the entries between two ids, newest first.",
        |s| Ok((s.key(), ids::span(s.word(3), s.word(2))?, parse_count(&s)?, true)))]
    fn range(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        span: (Id, Id),
        count: u64,
        backward: bool,
    ) -> Outcome {
        match Stream::of(view.get(&key))? {
            None => reply.array(0),
            Some(_) if count == 0 => reply.null_array(),
            Some(stream) if backward => {
                write_entries(stream.entries_backward(span).take(count as usize), reply)?
            }
            Some(stream) => write_entries(stream.entries(span).take(count as usize), reply)?,
        }
        Ok(())
    }

    #[op(id = 325, version = 1)]
    #[command("xsetid", -3, Grow, Keys::ONE, "Sets a stream's last id, and its counters.",
        |s| parse_set_id(&s))]
    fn set_id(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        id: Id,
        added: Option<u64>,
        max_deleted: Option<Id>,
    ) -> Outcome {
        let stream = Stream::of(editor.get(&key))?.ok_or(NO_SUCH_KEY)?;
        if stream.entries_backward(ALL).next().is_some_and(|newest| id < newest.id) {
            return Err(
                "ERR The ID specified in XSETID is smaller than the target stream top item",
            );
        }
        if added.is_some_and(|added| added < stream.head().length) {
            return Err(
                "ERR The entries_added specified in XSETID is smaller than the target stream length",
            );
        }
        editor.change(&key, |stream: &mut Stream| {
            stream.change_head(|head| {
                head.last = id;
                head.added = added.unwrap_or(head.added);
                head.max_deleted = max_deleted.unwrap_or(head.max_deleted);
            })
        })?;
        editor.note(Topic::Stream, "xsetid", &key);
        reply.ok();
        Ok(())
    }

    /// `saved` is some of a stream's saved form, cut anywhere into words.
    #[op(id = 326, version = 1, grows = |_| MAX_REPLY_BYTES)]
    #[command("xrestore", -3, Grow, Keys::ONE, "Sets part of a stream from a backup.",
        |s| Ok((s.key(), s.list(2))))]
    fn restore(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        saved: List<'_>,
    ) -> Outcome {
        let saved = Vec::from_iter(saved.iter()).concat();
        let saved = Some(Stream::view_saved(&saved)).filter(|saved| Stream::is_well_formed(*saved));
        let saved = saved.ok_or("ERR that is no part of a stream's backup")?;
        editor.change(&key, |stream: &mut Stream| stream.restore(saved)).map(|()| reply.ok())
    }
);

tagged! {
    /// What a client gives of a new entry's id.
    enum NewId {
        0 => Nothing,
        1 => Time { ms: u64 },
        2 => All { id: Id },
    }
}

impl NewId {
    fn parse(word: &[u8]) -> Result<Self, Error> {
        Ok(match word {
            b"*" => Self::Nothing,
            [ms @ .., b'-', b'*'] => Self::Time { ms: ids::number(ms)? },
            _ => Self::All { id: ids::id(word)? },
        })
    }

    fn after(self, last: Id, now_ms: u64) -> Result<Id, Refusal> {
        let exhausted =
            "ERR The stream has exhausted the last possible ID, unable to add more items";
        let next = last.next().ok_or(exhausted)?;
        let id = match self {
            Self::Nothing => next.max(Id { ms: now_ms, sequence: 0 }),
            Self::Time { ms } if ms == next.ms => next,
            Self::Time { ms } => Id { ms, sequence: 0 },
            Self::All { id } => id,
        };
        let too_low =
            "ERR The ID specified in XADD is equal or smaller than the target stream top item";
        if id > last { Ok(id) } else { Err(too_low) }
    }
}

/// What the options of `XADD` or `XTRIM` say of trimming.
#[derive(Default)]
struct Trimming {
    keep: Option<Keep>,
    is_approximate: bool,
    limit: Option<u64>,
}

impl Trimming {
    /// Reads the option at `place`, if there is one, and moves past it.
    fn read(&mut self, syntax: &Syntax<'_>, place: &mut usize) -> Result<bool, Error> {
        let words = syntax.arguments.skip(*place);
        let Some(mut operand) = words.get(1) else { return Ok(false) };
        let natural =
            |word, negative| u64::try_from(integer(word)?).or(Err(Error::Invalid(negative)));
        match Keyword::new(words.at(0)).as_str() {
            "limit" => self.limit = Some(natural(operand, "ERR The LIMIT argument must be >= 0.")?),
            "maxlen" | "minid" if self.keep.is_some() => {
                return Err(Error::Invalid(
                    "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            option @ ("maxlen" | "minid") => {
                if let (b"~" | b"=", Some(next)) = (operand, words.get(2)) {
                    (self.is_approximate, operand, *place) = (operand == b"~", next, *place + 1);
                }
                self.keep = Some(match option {
                    "minid" => Keep::From { id: ids::id(operand)? },
                    _ => Keep::Newest {
                        count: natural(operand, "ERR The MAXLEN argument must be >= 0.")?,
                    },
                });
            }
            _ => return Ok(false),
        }
        *place += 2;
        Ok(true)
    }

    fn finish(self) -> Result<Option<Trim>, Error> {
        let limit = match (self.limit, self.is_approximate) {
            (Some(1..), _) if self.keep.is_none() => Err(Error::Invalid(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            )),
            (Some(_), false) => Err(Error::Invalid(
                "ERR syntax error, LIMIT cannot be used without the special ~ option",
            )),
            (None, false) => Ok(None),
            (None, true) => Ok(Some(100 * BLOCK_ITEMS)),
            (Some(0), true) => Ok(Some(u64::MAX)),
            (limit, true) => Ok(limit),
        }?;
        Ok(self.keep.map(|keep| Trim { keep, limit }))
    }
}

type AddOperands<'a> = (Key<'a>, bool, Option<Trim>, NewId, List<'a>, List<'a>);

fn parse_add(syntax: Syntax<'_>) -> Result<AddOperands<'_>, Error> {
    let (mut trimming, mut creates, mut place) = (Trimming::default(), true, 2);
    let id = loop {
        match syntax.arguments.get(place) {
            Some(b"*") | None => break NewId::Nothing,
            Some(word) if word.eq_ignore_ascii_case(b"nomkstream") => {
                (creates, place) = (false, place + 1)
            }
            Some(_) if trimming.read(&syntax, &mut place)? => {}
            Some(word) => break NewId::parse(word)?,
        }
    };
    let (key, trim, fields) = (syntax.key(), trimming.finish()?, syntax.arguments.skip(place + 1));
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(Error::Arity);
    }
    if id == (NewId::All { id: Id::MIN }) {
        return Err(Error::Invalid("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let names_bytes = List::pack(fields.iter().step_by(2), syntax.room).0.len();
    fields.skip(1).iter().step_by(2).for_each(|value| value.write(syntax.room));
    if syntax.room.len() > MAX_ENTRY_BYTES {
        return Err(Error::Refused("ERR an entry of a stream is limited to 7 MiB"));
    }
    let (names, values) = syntax.room.split_at(names_bytes);
    Ok((key, creates, trim, id, List(names), List(values)))
}

fn parse_trim<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Trim), Error> {
    let (mut trimming, mut place) = (Trimming::default(), 2);
    while trimming.read(syntax, &mut place)? {}
    if place < syntax.arguments.len() {
        return Err(SYNTAX);
    }
    let missing = Error::Invalid("ERR syntax error, XTRIM must be called with a trimming strategy");
    if trimming.keep.is_none() && trimming.limit == Some(0) {
        return Err(missing);
    }
    Ok((syntax.key(), trimming.finish()?.ok_or(missing)?))
}

fn parse_count(syntax: &Syntax<'_>) -> Result<u64, Error> {
    let (mut count, mut words) = (i64::MAX, syntax.arguments.skip(4).iter());
    while let Some(word) = words.next() {
        count =
            integer(words.next().filter(|_| word.eq_ignore_ascii_case(b"count")).ok_or(SYNTAX)?)?;
    }
    Ok(count.max(0) as u64)
}

fn parse_set_id<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Id, Option<u64>, Option<Id>), Error> {
    let (id, mut added, mut max_deleted) = (ids::id(syntax.word(2))?, None, Id::MIN);
    let mut words = syntax.arguments.skip(3).iter();
    while let Some(word) = words.next() {
        match (Keyword::new(word).as_str(), words.next()) {
            ("entriesadded", Some(word)) => {
                let negative = Error::Invalid("ERR entries_added must be positive");
                added = Some(u64::try_from(integer(word)?).or(Err(negative))?);
            }
            ("maxdeletedid", Some(word)) => max_deleted = ids::id(word)?,
            _ => return Err(SYNTAX),
        }
        if id < max_deleted {
            return Err(Error::Invalid(
                "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
            ));
        }
    }
    Ok((syntax.key(), id, added, Some(max_deleted).filter(|id| *id > Id::MIN)))
}
