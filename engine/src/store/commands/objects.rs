//! What Redis tells of how it keeps a value. Tools ask, so they get what Redis 7.0 would say by default.

use kcensus_codec::resp::parse_integer;

use crate::store::encoding::{Key, tagged};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::View;
use crate::store::subcommand::{bad_subcommand, help};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::Value;

const OBJECT: &[&str] = &["encoding", "freq", "idletime", "refcount", "help"];
const MEMORY: &[&str] = &["usage", "help"];
const TEXT_BYTES: usize = 256;

const NO_FREQUENCY: Refusal =
    "ERR An LFU maxmemory policy is not selected, access frequency not tracked.";

/// Redis's bounds on its compact encodings.
const EMBEDDED_BYTES: usize = 44;
const INTSET_MEMBERS: usize = 512;
const LISTPACK_FIELDS: usize = 512;
const LISTPACK_MEMBERS: usize = 128;
const LISTPACK_STRING_BYTES: usize = 64;
/// All keys that hold one of these share one value, in Redis.
const SHARED_INTEGERS: std::ops::Range<i64> = 0..10_000;

ops!(
    #[op(id = 614, version = 1, returns = |_| TEXT_BYTES)]
    #[command("object", -2, Read, Keys::MOVABLE, "Describes how Redis would keep a value.",
        |s| parse_object(&s))]
    #[command("memory", -2, Read, Keys::MOVABLE, "Returns a key's weight.", |s| parse_memory(&s))]
    fn describe(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        question: Question,
    ) -> Outcome {
        match (question, view.get(&key)) {
            (Question::ObjectHelp, _) => help("object", OBJECT, reply),
            (Question::MemoryHelp, _) => help("memory", MEMORY, reply),
            (_, None) => reply.null(),
            (Question::Encoding, Some(entry)) => reply.bulk(encoding(entry.value)),
            (Question::Frequency, _) => return Err(NO_FREQUENCY),
            // A read is not logged, so no replica knows when a key was last read.
            (Question::IdleTime, _) => reply.integer(0),
            (Question::References, Some(entry)) => reply.integer(references(entry.value).into()),
            (Question::Weight, Some(entry)) => reply.count(entry.weight()),
        }
        Ok(())
    }
);

tagged! {
    enum Question {
        0 => Encoding,
        1 => Frequency,
        2 => IdleTime,
        3 => References,
        4 => ObjectHelp,
        5 => Weight,
        6 => MemoryHelp,
    }
}

fn encoding(value: Value<'_>) -> &'static str {
    let is_short = |string: &[u8]| string.len() <= LISTPACK_STRING_BYTES;
    let is_integer = |string: &[u8]| parse_integer(string).is_some();
    match value {
        Value::String(string) if is_integer(string) => "int",
        Value::String(string) if string.len() <= EMBEDDED_BYTES => "embstr",
        Value::String(_) => "raw",
        Value::List(_) => "quicklist",
        Value::Set(set) if set.len() <= INTSET_MEMBERS && set.iter().all(is_integer) => "intset",
        Value::Hash(hash)
            if hash.len() <= LISTPACK_FIELDS
                && hash.iter().all(|it| is_short(it.0) && is_short(it.1)) =>
        {
            "listpack"
        }
        Value::Set(_) | Value::Hash(_) => "hashtable",
        Value::SortedSet(set)
            if set.len() <= LISTPACK_MEMBERS && set.iter().all(|it| is_short(it.1)) =>
        {
            "listpack"
        }
        Value::SortedSet(_) => "skiplist",
        Value::Stream(_) => "stream",
    }
}

fn references(value: Value<'_>) -> i32 {
    let number = if let Value::String(string) = value { parse_integer(string) } else { None };
    if number.is_some_and(|number| SHARED_INTEGERS.contains(&number)) { i32::MAX } else { 1 }
}

fn parse_object<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Question), Error> {
    let question = match (Keyword::new(syntax.word(1)).as_str(), syntax.arguments.len()) {
        ("encoding", 3) => Question::Encoding,
        ("freq", 3) => Question::Frequency,
        ("idletime", 3) => Question::IdleTime,
        ("refcount", 3) => Question::References,
        ("help", 2) => return Ok((Key(b""), Question::ObjectHelp)),
        _ => return Err(bad_subcommand("object", syntax.word(1), OBJECT)),
    };
    Ok((Key(syntax.word(2)), question))
}

fn parse_memory<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Question), Error> {
    match (Keyword::new(syntax.word(1)).as_str(), syntax.arguments.len()) {
        ("usage", 3..) => {}
        ("help", 2) => return Ok((Key(b""), Question::MemoryHelp)),
        _ => return Err(bad_subcommand("memory", syntax.word(1), MEMORY)),
    }
    // A weight is exact, so the number of samples makes no difference.
    let mut words = syntax.arguments.skip(3).iter();
    while let Some(option) = words.next() {
        let samples = words.next().filter(|_| option.eq_ignore_ascii_case(b"samples"));
        u64::try_from(integer(samples.ok_or(SYNTAX)?)?).or(Err(SYNTAX))?;
    }
    Ok((Key(syntax.word(2)), Question::Weight))
}
