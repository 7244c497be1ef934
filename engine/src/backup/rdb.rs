//! Redis's RDB files as the commands that make their contents.

use std::fmt::{self, Display};
use std::io::Read;

use kcensus_codec::rdb::{self, Encoding, FileReader, Key, Record};
use kcensus_codec::resp::parse_integer;

use super::{Error, quoted};
use crate::store::{Database, MAX_KEY_BYTES, MAX_VALUE_BYTES, Rebuilder};

/// A packed part of a collection is one string, so this is well beyond what a value may be.
const MAX_STRING_BYTES: usize = 64 << 20;
const MAX_NAMED: usize = 20;

/// Takes a file's commands.
pub trait Sink {
    fn send(&mut self, database: u64, words: &[&[u8]]);

    /// Is asked often, with how many keys have been read. An error ends the reading.
    fn go_on(&mut self, keys: u64) -> Result<(), Error>;
}

#[derive(Debug, Default)]
pub struct Summary {
    pub keys: u64,
    /// The one that a stream of writes which follows the file starts in.
    pub database: u64,
    /// Some of the modules whose own data, beside the keys, is left out.
    pub modules: Vec<String>,
}

/// What keeps a file from being restored.
#[derive(Debug, Default)]
pub struct Problems {
    named: Vec<String>,
    others: u64,
}

impl Problems {
    fn add(&mut self, key: &Key, cause: impl Display) {
        if self.named.len() == MAX_NAMED {
            return self.others += 1;
        }
        self.named.push(format!("key {} of database {}: {cause}", quoted(&key.name), key.database));
    }
}

impl Display for Problems {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.named.iter().try_for_each(|problem| write!(out, "\n  {problem}"))?;
        if self.others > 0 { write!(out, "\n  and {} more keys", self.others) } else { Ok(()) }
    }
}

/// Reads a whole file. It goes on past what cannot be held, where it can, so as to name all of that at once.
pub fn read(input: impl Read, sink: &mut dyn Sink) -> Result<Summary, Error> {
    let (mut summary, mut problems) = (Summary::default(), Problems::default());
    let ending = match FileReader::new(input, MAX_STRING_BYTES) {
        Ok(mut file) => {
            let read = read_records(&mut file, sink, &mut summary, &mut problems)?;
            read.map_err(|error| format!("at byte {}: {}", file.bytes(), describe(&error)))
        }
        Err(error) => Err(error.to_string()),
    };
    problems.named.extend(ending.err());
    if problems.named.is_empty() { Ok(summary) } else { Err(Error::Unfit(problems)) }
}

/// The outer error is the sink's, and the inner one the file's.
fn read_records(
    file: &mut FileReader<impl Read>,
    sink: &mut dyn Sink,
    summary: &mut Summary,
    problems: &mut Problems,
) -> Result<Result<(), rdb::Error>, Error> {
    loop {
        sink.go_on(summary.keys)?;
        let record = match file.record() {
            Ok(Some(record)) => record,
            ending => return Ok(ending.map(drop)),
        };
        match record {
            Record::Key(key, encoding) => {
                let read = match encoding {
                    Ok(encoding) => read_key(file, (&key, encoding), sink, summary)?,
                    Err(error) => Err(error),
                };
                match read {
                    Ok(None) => {}
                    Ok(Some(cause)) => problems.add(&key, cause),
                    Err(error) => {
                        problems.add(&key, describe(&error));
                        return Ok(Err(error));
                    }
                }
            }
            Record::ModuleKey(key, name) => {
                problems.add(&key, format_args!("it has a module's type, {name}"))
            }
            Record::ModuleData(name) => {
                if !summary.modules.contains(&name) && summary.modules.len() < MAX_NAMED {
                    summary.modules.push(name);
                }
            }
            Record::Library(source) if source.len() > MAX_VALUE_BYTES => {
                return Ok(Err(rdb::Error::TooLarge));
            }
            Record::Library(source) => sink.send(0, &[b"FUNCTION", b"LOAD", b"REPLACE", &source]),
            Record::Remark { name, value } => match &name[..] {
                b"lua" if value.len() <= MAX_VALUE_BYTES => {
                    sink.send(0, &[b"SCRIPT", b"LOAD", &value])
                }
                b"repl-stream-db" => {
                    summary.database = parse_integer(&value).unwrap_or(0).max(0) as u64
                }
                _ => {}
            },
        }
    }
}

/// Gives the reason why a key that could be read cannot be held, if there is one.
fn read_key(
    file: &mut FileReader<impl Read>,
    (key, encoding): (&Key, Encoding),
    sink: &mut dyn Sink,
    summary: &mut Summary,
) -> Result<Result<Option<String>, rdb::Error>, Error> {
    let mut problem = match Database::new(key.database) {
        None => Some("a cluster has only databases 0 to 15".into()),
        Some(_) => (key.name.len() > MAX_KEY_BYTES).then(|| describe(&rdb::Error::TooLarge)),
    };
    let (mut rebuilder, mut halt) = (Rebuilder::new(&key.name, encoding.kind), None);
    let read = file.value(encoding, &mut |element| {
        if problem.is_none() {
            let added = rebuilder.add(element, &mut |words| sink.send(key.database, words));
            problem = added.as_ref().err().map(describe);
        }
        halt = sink.go_on(summary.keys).err();
        if halt.is_none() { Ok(()) } else { Err(rdb::Error::Damaged) }
    });
    halt.map_or(Ok(()), Err)?;
    if read.is_err() || problem.is_some() {
        return Ok(read.map(|()| problem));
    }
    let is_there = match rebuilder.finish(&mut |words| sink.send(key.database, words)) {
        Ok(is_there) => is_there,
        Err(error) => return Ok(Ok(Some(describe(&error)))),
    };
    summary.keys += u64::from(is_there);
    if let Some(deadline_ms) = key.deadline_ms {
        sink.send(key.database, &[b"PEXPIREAT", &key.name, deadline_ms.to_string().as_bytes()]);
    }
    Ok(Ok(None))
}

fn describe(error: &rdb::Error) -> String {
    match error {
        rdb::Error::TooLarge => "it is past a limit: 16 KiB for a name, 4 MiB for a string or an \
            element, and 7 MiB for an entry of a stream"
            .into(),
        rdb::Error::Footer => "the file's checksum is wrong, so it is damaged".into(),
        error => error.to_string(),
    }
}

#[cfg(test)]
mod tests;
