//! `DUMP` and `RESTORE`. The node that takes a `RESTORE` decodes its payload, and the log holds the value in
//! its saved form. So only in a script does the meaning of a log depend on the encodings that a release knows.

use kcensus_codec::rdb;

use crate::protocol::MAX_COMMAND_BYTES;
use crate::store::encoding::{Key, Operand, tagged};
use crate::store::error::{Error, MALFORMED, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, Unit, integer};
use crate::store::types::{Value, interchange};
use crate::store::{MAX_KEY_BYTES, MAX_REPLY_BYTES};

/// Its payload holds a value, and so may be longer than one.
pub(super) const RESTORE: &str = "restore";
/// What a logged command has room for.
const MAX_SAVED_BYTES: usize = MAX_COMMAND_BYTES - 2 * MAX_KEY_BYTES;
/// A payload's first byte, a count, and its footer.
const FRAMING_BYTES: usize = 32;

ops!(
    /// A stream's node repeats the names of its first entry, so a payload can take twice a value's weight.
    #[op(id = 616, version = 1,
        returns = |shard| MAX_REPLY_BYTES.min(2 * shard.heaviest(&key) + FRAMING_BYTES))]
    #[command("dump", 2, Read, Keys::ONE, "Returns a value in Redis's own encoding.", |s| Ok(s.key()))]
    fn dump(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        let Some(entry) = view.get(&key) else { return reply.value(None) };
        reply.spend(entry.value_weight())?;
        let mut payload = Vec::new();
        let max_bytes = entry.value_weight() + reply.bytes_left();
        let written = interchange::write(entry.value, max_bytes, &mut payload);
        rdb::seal_payload(&mut payload);
        reply.spend(payload.len().saturating_sub(entry.value_weight())).and(written)?;
        reply.bulk(payload);
        Ok(())
    }

    #[op(id = 617, version = 1, grows = |shard| shard.unforeseen(decoded.value().map_or(0, Value::weight)))]
    #[command("restore", -4, Grow, Keys::ONE, "Makes a key of what `DUMP` returned.", parse_restore)]
    fn restore(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        deadline_ms: Option<u64>,
        replaces: bool,
        decoded: Decoded<'_>,
    ) -> Outcome {
        if !replaces && editor.get(&key).is_some() {
            return Err("BUSYKEY Target key name already exists.");
        }
        if decoded == Decoded::BadFooter {
            return Err("ERR DUMP payload version or checksum are wrong");
        }
        let value = decoded.value().filter(|value| value.is_well_formed()).ok_or(MALFORMED)?;
        if deadline_ms.is_none_or(|deadline_ms| deadline_ms > editor.now_ms) {
            editor.set_value(&key, value, deadline_ms)?;
            editor.note(Topic::Generic, "restore", &key);
        } else if editor.remove(&key) {
            editor.note(Topic::Generic, "del", &key);
        }
        reply.ok();
        Ok(())
    }
);

tagged! {
    enum Decoded<'a> {
        0 => Saved { value: &'a [u8] },
        /// Redis looks whether the key is free first.
        1 => BadFooter,
    }
}

impl<'a> Decoded<'a> {
    fn value(self) -> Option<Value<'a>> {
        let Self::Saved { mut value } = self else { return None };
        Value::read(&mut value)
    }
}

fn parse_restore(syntax: Syntax<'_>) -> Result<(Key<'_>, Option<u64>, bool, Decoded<'_>), Error> {
    let (mut replaces, mut unit, mut hint) = (false, Unit::Milliseconds, None);
    let mut words = syntax.arguments.skip(4).iter();
    while let Some(word) = words.next() {
        let (most, refusal) = match Keyword::new(word).as_str() {
            "replace" => {
                replaces = true;
                continue;
            }
            "absttl" => {
                unit = Unit::UnixMilliseconds;
                continue;
            }
            // These are hints for eviction. Redis takes either, but not both.
            "idletime" => (i64::MAX, "ERR Invalid IDLETIME value, must be >= 0"),
            "freq" => (255, "ERR Invalid FREQ value, must be >= 0 and <= 255"),
            _ => return Err(SYNTAX),
        };
        let number = words.next().filter(|_| *hint.get_or_insert(most) == most).ok_or(SYNTAX)?;
        if !(0..=most).contains(&integer(number)?) {
            return Err(Error::Invalid(refusal));
        }
    }
    let deadline_ms = match syntax.integer(2)? {
        ..0 => return Err(Error::Invalid("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        time => Some(syntax.deadline_ms(time, unit)?),
    };
    let (key, payload) = (syntax.key(), syntax.word(3));
    Ok((key, deadline_ms, replaces, decode(payload, syntax.room)?))
}

/// Compression, and the names that a stream's entries share, can make a value far larger than its payload.
pub(super) fn most_decoded_bytes(payload: &[u8]) -> usize {
    MAX_SAVED_BYTES.min(payload.len() << 10)
}

fn decode<'a>(payload: &[u8], room: &'a mut Vec<u8>) -> Result<Decoded<'a>, Error> {
    room.clear();
    let content = rdb::Payload::open(payload)
        .and_then(|it| interchange::read(it, most_decoded_bytes(payload)));
    match content.map(|content| content.view().write(room)) {
        Ok(()) if room.len() <= MAX_SAVED_BYTES => Ok(Decoded::Saved { value: room }),
        Ok(()) | Err(rdb::Error::TooLarge) => Err(Error::Invalid(
            "ERR RESTORE takes a value of up to 8 MiB, with strings of up to 4 MiB and names of up to 16 KiB",
        )),
        Err(rdb::Error::Footer) => Ok(Decoded::BadFooter),
        Err(error @ rdb::Error::Unsupported(_)) => {
            Err(Error::Described(format!("ERR Bad data format: {error}")))
        }
        Err(_) => Err(Error::Invalid("ERR Bad data format")),
    }
}
