//! `FUNCTION`.

use std::collections::BTreeMap;

use kcensus_codec::rdb;

use super::header;
use super::libraries::{self, FUNCTION, Function, LIBRARY};
use super::replies::MAX_ERROR_BYTES;
use super::{Failure, NOT_BUSY, entry_name, forget_all, is_flush};
use crate::store::encoding::tagged;
use crate::store::error::{Error, OUT_OF_MEMORY};
use crate::store::op::Outcome;
use crate::store::reply::{FRAME_BYTES, Reply, SHORT_BYTES};
use crate::store::state::{Editor, View};
use crate::store::subcommand::{bad_subcommand, help};
use crate::store::syntax::{Keyword, Syntax, pattern};
use crate::store::{MAX_REPLY_BYTES, MAX_VALUE_BYTES, glob};

const KNOWN: &[&str] =
    &["delete", "dump", "flush", "kill", "list", "load", "restore", "stats", "help"];

tagged! {
    enum FunctionCommand<'a> {
        1 => Load { source: &'a [u8], replaces: bool, is_full: bool },
        2 => Delete { library: &'a [u8] },
        3 => Flush,
        4 => List { pattern: &'a [u8], with_code: bool },
        5 => Stats,
        6 => Help,
        7 => Dump,
        8 => Restore { payload: &'a [u8], policy: Policy, is_full: bool },
    }
}

tagged! {
    /// What becomes of the libraries that are there.
    enum Policy {
        1 => Append,
        2 => Replace,
        3 => Flush,
    }
}

pub(super) fn parse(syntax: Syntax<'_>) -> Result<FunctionCommand<'_>, Error> {
    match (Keyword::new(syntax.word(1)).as_str(), syntax.arguments.len() - 2) {
        ("load", count @ 1..) => {
            let mut options = syntax.arguments.skip(2).iter().take(count - 1);
            if let Some(word) = options.find(|word| !word.eq_ignore_ascii_case(b"replace")) {
                return Err(Error::quoting("ERR Unknown option given: {}", word));
            }
            let (source, is_full) = (syntax.word(count + 1), syntax.is_full);
            Ok(FunctionCommand::Load { source, replaces: count > 1, is_full })
        }
        ("delete", 1) => Ok(FunctionCommand::Delete { library: syntax.word(2) }),
        ("flush", _) if is_flush(&syntax) => Ok(FunctionCommand::Flush),
        ("flush", 1) => Err(Error::Invalid("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")),
        ("flush", _) | ("restore", 3..) => Err(too_many_words(&syntax)),
        ("dump", 0) => Ok(FunctionCommand::Dump),
        ("restore", 1..) => parse_restore(&syntax),
        ("list", _) => parse_list(&syntax),
        ("stats", 0) => Ok(FunctionCommand::Stats),
        ("help", 0) => Ok(FunctionCommand::Help),
        ("kill", 0) => Err(NOT_BUSY),
        _ => Err(bad_subcommand("function", syntax.word(1), KNOWN)),
    }
}

fn too_many_words(syntax: &Syntax<'_>) -> Error {
    let text = "ERR unknown subcommand or wrong number of arguments for '{}'. Try FUNCTION HELP.";
    Error::quoting(text, syntax.word(1))
}

fn parse_restore<'a>(syntax: &Syntax<'a>) -> Result<FunctionCommand<'a>, Error> {
    const WRONG: &str =
        "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.";
    let policy = match Keyword::new(syntax.arguments.get(3).unwrap_or(b"append")).as_str() {
        "append" => Policy::Append,
        "replace" => Policy::Replace,
        "flush" => Policy::Flush,
        _ => return Err(Error::Invalid(WRONG)),
    };
    Ok(FunctionCommand::Restore { payload: syntax.word(2), policy, is_full: syntax.is_full })
}

fn parse_list<'a>(syntax: &Syntax<'a>) -> Result<FunctionCommand<'a>, Error> {
    let (mut words, mut given, mut with_code) = (syntax.arguments.skip(2).iter(), None, false);
    while let Some(word) = words.next() {
        match Keyword::new(word).as_str() {
            "withcode" if !with_code => with_code = true,
            "libraryname" if given.is_none() => {
                let missing = Error::Invalid("ERR library name argument was not given");
                given = Some(pattern(words.next().ok_or(missing)?)?);
            }
            _ => return Err(Error::quoting("ERR Unknown argument {}", word)),
        }
    }
    Ok(FunctionCommand::List { pattern: given.unwrap_or(b"*"), with_code })
}

impl FunctionCommand<'_> {
    pub(super) fn reply_bytes(self) -> usize {
        match self {
            Self::List { .. } | Self::Dump => MAX_REPLY_BYTES,
            Self::Load { .. } | Self::Restore { .. } => 256 + MAX_ERROR_BYTES,
            Self::Delete { .. } | Self::Flush | Self::Stats | Self::Help => 256,
        }
    }

    pub(super) fn run(self, editor: &mut Editor<'_>, reply: &mut Reply<'_>) -> Result<(), Failure> {
        match self {
            Self::Load { is_full: true, .. } | Self::Restore { is_full: true, .. } => {
                return Err(OUT_OF_MEMORY.into());
            }
            Self::Load { source, replaces, .. } => {
                reply.value(Some(libraries::load(editor, source, replaces)?))?;
            }
            Self::Delete { library } => {
                editor
                    .view()
                    .hidden(&entry_name(LIBRARY, library))
                    .ok_or("ERR Library not found")?;
                libraries::remove(editor, &[library].into()).map(|()| reply.ok())?;
            }
            Self::Flush => forget_all(editor, &[LIBRARY, FUNCTION]).map(|()| reply.ok())?,
            Self::List { pattern, with_code } => list(&editor.view(), pattern, with_code, reply)?,
            Self::Dump => {
                let sources = libraries::all(&editor.view()).map(|library| library.1);
                let bytes = libraries::all(&editor.view())
                    .map(|library| FRAME_BYTES + library.1.len())
                    .sum();
                reply.spend(bytes)?;
                reply.bulk(rdb::dump_libraries(sources));
            }
            Self::Restore { payload, policy, .. } => {
                restore(editor, payload, policy).map(|()| reply.ok())?
            }
            Self::Stats => stats(&editor.view(), reply),
            Self::Help => help("function", KNOWN, reply),
        }
        Ok(())
    }
}

fn restore(editor: &mut Editor<'_>, payload: &[u8], policy: Policy) -> Result<(), Failure> {
    let sources = rdb::read_libraries(payload, MAX_VALUE_BYTES, MAX_REPLY_BYTES);
    let sources = sources.map_err(|error| match error {
        rdb::Error::Footer => "ERR DUMP payload version or checksum are wrong".into(),
        other => format!("ERR the payload cannot be restored: {other}"),
    })?;
    match policy {
        Policy::Append => {}
        Policy::Flush => forget_all(editor, &[LIBRARY, FUNCTION])?,
        // A function may have moved from one to another.
        Policy::Replace => {
            let names = sources.iter().map(|source| Ok(header::of_library(source)?.0));
            libraries::remove(editor, &names.collect::<Result<_, Failure>>()?)?;
        }
    }
    sources.iter().try_for_each(|source| libraries::load(editor, source, false).map(drop))
}

fn list(view: &View<'_>, pattern: &[u8], with_code: bool, reply: &mut Reply<'_>) -> Outcome {
    let mut functions = BTreeMap::<_, Vec<_>>::new();
    libraries::functions(view).for_each(|it| functions.entry(it.library).or_default().push(it));
    let pattern = pattern.to_ascii_lowercase();
    let matches = |name: &[u8]| glob::matches(&pattern, &name.to_ascii_lowercase());
    let listed: Vec<_> = libraries::all(view).filter(|it| matches(it.0)).collect();
    reply.array(listed.len());
    for (name, source) in listed {
        let functions = functions.remove(name).unwrap_or_default();
        reply.spend(SHORT_BYTES)?;
        reply.map(3 + usize::from(with_code));
        field("library_name", Some(name), reply)?;
        field("engine", Some(b"LUA"), reply)?;
        reply.bulk("functions");
        reply.array(functions.len());
        functions.into_iter().try_for_each(|function| describe(function, reply))?;
        if with_code {
            field("library_code", Some(source), reply)?;
        }
    }
    Ok(())
}

fn describe(function: Function<'_>, reply: &mut Reply<'_>) -> Outcome {
    reply.spend(2 * SHORT_BYTES)?;
    reply.map(3);
    field("name", Some(function.name), reply)?;
    field("description", function.description, reply)?;
    reply.bulk("flags");
    reply.set(function.flags.names().count());
    function.flags.names().for_each(|name| reply.simple(name));
    Ok(())
}

fn field(name: &str, value: Option<&[u8]>, reply: &mut Reply<'_>) -> Outcome {
    reply.bulk(name);
    reply.value(value)
}

fn stats(view: &View<'_>, reply: &mut Reply<'_>) {
    reply.map(2);
    reply.bulk("running_script");
    reply.null();
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(libraries::all(view).count());
    reply.bulk("functions_count");
    reply.count(libraries::functions(view).count());
}
