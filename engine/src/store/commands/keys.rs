//! The commands on keys of any type.

use crate::store::encoding::{Key, KeyList, tagged};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Database, Editor, Entry, View};
use crate::store::syntax::Unit::{Milliseconds, Seconds, UnixMilliseconds, UnixSeconds};
use crate::store::syntax::{Keyword, Syntax, Unit};
use crate::store::types::{Text, Variant};

const SAME_KEY: Refusal = "ERR source and destination objects are the same";

ops!(
    #[op(id = 32, version = 1)]
    #[command("del", -2, Write, Keys::ALL, "Deletes keys.", |s| Ok(s.keys()))]
    #[command("unlink", -2, Write, Keys::ALL, "Deletes keys.", |s| Ok(s.keys()))]
    fn delete(editor: &mut Editor<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        reply.count(keys.iter().filter(|key| delete_key(editor, key)).count());
        Ok(())
    }

    #[op(id = 33, version = 1)]
    #[command("delex", -2, Write, Keys::ONE, "Deletes a key, perhaps on a condition.",
        |s| Ok((s.key(), parse_condition(&s)?)))]
    fn delete_if(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        only: Condition<'_>,
    ) -> Outcome {
        let goes_ahead = only
            .holds(editor.get(&key))
            .map_err(|_| "ERR Key should be of string type if conditions are specified")?;
        reply.flag(goes_ahead && delete_key(editor, &key));
        Ok(())
    }

    #[op(id = 34, version = 1)]
    #[command("exists", -2, Read, Keys::ALL, "Counts the keys that exist.",
        |s| Ok(s.keys()))]
    #[command("touch", -2, Read, Keys::ALL, "Counts the keys that exist.",
        |s| Ok(s.keys()))]
    fn exists(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>) -> Outcome {
        reply.count(keys.iter().filter_map(|key| view.get(key)).count());
        Ok(())
    }

    #[op(id = 35, version = 1)]
    #[command("type", 2, Read, Keys::ONE, "Returns a key's type.", |s| Ok(s.key()))]
    fn type_name(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.simple(view.get(&key).map_or("none", |entry| entry.value.type_name()));
        Ok(())
    }

    #[op(id = 36, version = 1, grows = |shard| shard.unforeseen(shard.heaviest(&key)))]
    #[command("rename", 3, Write, Keys::TWO, "Renames a key.",
        |s| Ok((s.key(), Key(s.word(2)), false)))]
    #[command("renamenx", 3, Write, Keys::TWO, "Renames a key, if the new name is free.",
        |s| Ok((s.key(), Key(s.word(2)), true)))]
    fn rename(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        to: Key<'_>,
        if_absent: bool,
    ) -> Outcome {
        editor.get(&key).ok_or("ERR no such key")?;
        let replaced = editor.get(&to);
        let moves = key != to && !(if_absent && replaced.is_some());
        if moves {
            editor
                .check_cap(|| to.len(), key.len() + replaced.as_ref().map_or(0, Entry::weight))?;
            editor.rename(&key, editor.database.name(&to))?;
            editor.note(Topic::Generic, "rename_from", &key);
            editor.note(Topic::Generic, "rename_to", &to);
        }
        if if_absent {
            reply.flag(moves)
        } else {
            reply.ok()
        }
        Ok(())
    }

    #[op(id = 611, version = 1, grows = |shard| shard.unforeseen(shard.heaviest(&key)))]
    #[command("move", 3, Write, Keys::ONE, "Moves a key to another database.",
        |s| Ok((s.key(), Database::parse(s.word(2))?)))]
    fn move_key(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        to: Database,
    ) -> Outcome {
        if to == editor.database {
            return Err(SAME_KEY);
        }
        let moves = editor.get(&key).is_some() && is_free(editor, to, &key);
        if moves {
            editor.rename(&key, to.name(&key))?;
            editor.note(Topic::Generic, "move_from", &key);
            editor.within(to, |editor| editor.note(Topic::Generic, "move_to", &key));
        }
        reply.flag(moves);
        Ok(())
    }

    /// Foreseen growth is copied too, and `LMOVE` can bring both copies into one list.
    #[op(id = 612, version = 1, grows = |shard| shard.heaviest(&key))]
    #[command("copy", -3, Grow, Keys::TWO, "Copies a key, perhaps to another database.",
        |s| parse_copy(&s))]
    fn copy(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        to: Key<'_>,
        target: Target,
        replaces: bool,
    ) -> Outcome {
        let database =
            if let Target::Other { database } = target { database } else { editor.database };
        if database == editor.database && key == to {
            return Err(SAME_KEY);
        }
        let copies = editor.get(&key).is_some() && (is_free(editor, database, &to) || replaces);
        if copies {
            editor.copy(&key, database.name(&to))?;
            editor.within(database, |editor| editor.note(Topic::Generic, "copy_to", &to));
        }
        reply.flag(copies);
        Ok(())
    }

    #[op(id = 37, version = 1)]
    #[command("expire", -3, Write, Keys::ONE, "Makes a key expire in some seconds.",
        |s| parse_expire(&s, Seconds))]
    #[command("pexpire", -3, Write, Keys::ONE, "Makes a key expire in some milliseconds.",
        |s| parse_expire(&s, Milliseconds))]
    #[command("expireat", -3, Write, Keys::ONE, "Makes a key expire at a Unix time in seconds.",
        |s| parse_expire(&s, UnixSeconds))]
    #[command("pexpireat", -3, Write, Keys::ONE, "Makes a key expire at a Unix time in milliseconds.",
        |s| parse_expire(&s, UnixMilliseconds))]
    fn expire(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        at_ms: u64,
        if_none: bool,
        if_some: bool,
        if_later: bool,
        if_sooner: bool,
    ) -> Outcome {
        let goes_ahead = editor.get(&key).is_some_and(|entry| match entry.deadline_ms {
            None => !if_some && !if_later,
            Some(old_ms) => {
                !if_none && (!if_later || at_ms > old_ms) && (!if_sooner || at_ms < old_ms)
            }
        });
        reply.flag(goes_ahead && set_expiry(editor, &key, Expiry::At { at_ms }));
        Ok(())
    }

    #[op(id = 38, version = 1)]
    #[command("persist", 2, Write, Keys::ONE, "Removes a key's expiry.", |s| Ok(s.key()))]
    fn persist(editor: &mut Editor<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.flag(set_expiry(editor, &key, Expiry::Never));
        Ok(())
    }

    #[op(id = 39, version = 1)]
    #[command("ttl", 2, Read, Keys::ONE, "Returns the seconds until a key expires.",
        |s| Ok(in_unit(&s, Seconds)))]
    #[command("pttl", 2, Read, Keys::ONE, "Returns the milliseconds until a key expires.",
        |s| Ok(in_unit(&s, Milliseconds)))]
    #[command("expiretime", 2, Read, Keys::ONE, "Returns when a key expires, in Unix seconds.",
        |s| Ok(in_unit(&s, UnixSeconds)))]
    #[command("pexpiretime", 2, Read, Keys::ONE, "Returns when a key expires, in Unix milliseconds.",
        |s| Ok(in_unit(&s, UnixMilliseconds)))]
    fn time_to_live(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        in_seconds: bool,
        absolute: bool,
    ) -> Outcome {
        reply.integer(match view.get(&key).map(|entry| entry.deadline_ms) {
            None => -2,
            Some(None) => -1,
            Some(Some(deadline_ms)) => {
                let time_ms = if absolute { deadline_ms } else { deadline_ms - view.now_ms };
                (if in_seconds { time_ms.saturating_add(500) / 1000 } else { time_ms }) as i64
            }
        });
        Ok(())
    }
);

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

impl Condition<'_> {
    pub(super) fn holds(self, entry: Option<Entry<'_>>) -> Result<bool, Refusal> {
        Ok(match self {
            Self::Always => true,
            Self::Absent => entry.is_none(),
            Self::Present => entry.is_some(),
            Self::Equal { value } => Text::of(entry)? == Some(value),
            Self::Different { value } => Text::of(entry)? != Some(value),
        })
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
    /// The database that a copy goes to.
    enum Target {
        0 => Current,
        1 => Other { database: Database },
    }
}

fn is_free(editor: &mut Editor<'_>, database: Database, key: &[u8]) -> bool {
    editor.within(database, |editor| {
        editor.reap(key);
        editor.get(key).is_none()
    })
}

fn parse_copy<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Key<'a>, Target, bool), Error> {
    let (mut target, mut replaces) = (Target::Current, false);
    let mut words = syntax.arguments.skip(3).iter();
    while let Some(word) = words.next() {
        match Keyword::new(word).as_str() {
            "replace" => replaces = true,
            "db" => {
                target = Target::Other { database: Database::parse(words.next().ok_or(SYNTAX)?)? }
            }
            _ => return Err(SYNTAX),
        }
    }
    Ok((syntax.key(), Key(syntax.word(2)), target, replaces))
}

/// Returns whether that changed the key.
pub(super) fn set_expiry(editor: &mut Editor<'_>, key: &[u8], expiry: Expiry) -> bool {
    let expires = editor.get(key).is_some_and(|entry| entry.deadline_ms.is_some());
    let (has_changed, event) = match expiry {
        Expiry::At { at_ms } if at_ms <= editor.now_ms => return delete_key(editor, key),
        Expiry::At { at_ms } => (editor.set_deadline(key, Some(at_ms)), "expire"),
        Expiry::Never if expires => (editor.set_deadline(key, None), "persist"),
        Expiry::Never | Expiry::Keep => return false,
    };
    if has_changed {
        editor.note(Topic::Generic, event, key);
    }
    has_changed
}

/// Returns whether the key was there.
pub(super) fn delete_key(editor: &mut Editor<'_>, key: &[u8]) -> bool {
    let was_there = editor.remove(key);
    if was_there {
        editor.note(Topic::Generic, "del", key);
    }
    was_there
}

fn in_unit<'a>(syntax: &Syntax<'a>, unit: Unit) -> (Key<'a>, bool, bool) {
    (syntax.key(), unit.is_seconds(), unit.is_absolute())
}

fn parse_condition<'a>(syntax: &Syntax<'a>) -> Result<Condition<'a>, Error> {
    match (syntax.arguments.len(), syntax.arguments.get(3)) {
        (2, _) => Ok(Condition::Always),
        (4, Some(value)) => match Keyword::new(syntax.word(2)).as_str() {
            "ifeq" => Ok(Condition::Equal { value }),
            "ifne" => Ok(Condition::Different { value }),
            _ => Err(Error::Invalid("ERR Invalid condition. Use IFEQ or IFNE")),
        },
        _ => Err(Error::Arity),
    }
}

type ExpireOperands<'a> = (Key<'a>, u64, bool, bool, bool, bool);

fn parse_expire<'a>(syntax: &Syntax<'a>, unit: Unit) -> Result<ExpireOperands<'a>, Error> {
    let (mut if_none, mut if_some, mut if_later, mut if_sooner) = (false, false, false, false);
    for word in syntax.arguments.skip(3).iter() {
        match Keyword::new(word).as_str() {
            "nx" => if_none = true,
            "xx" => if_some = true,
            "gt" => if_later = true,
            "lt" => if_sooner = true,
            _ => return Err(Error::quoting("ERR Unsupported option {}", word)),
        }
    }
    if if_none && (if_some || if_later || if_sooner) {
        return Err(Error::Invalid(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if if_later && if_sooner {
        return Err(Error::Invalid("ERR GT and LT options at the same time are not compatible"));
    }
    let at_ms = syntax.deadline_ms(syntax.integer(2)?, unit)?;
    Ok((syntax.key(), at_ms, if_none, if_some, if_later, if_sooner))
}
