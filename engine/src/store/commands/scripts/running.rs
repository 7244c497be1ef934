//! One run of a script or function, from its arguments to its reply.

use kcensus_lua::{Lua, Run, Stop, Table};

use super::api::Api;
use super::calls::Caller;
use super::header::{self, Flags};
use super::interpreter::{Interpreter, steps_after, stopped};
use super::stored::{self, Digest};
use super::{Failure, entry_name, libraries, replies};
use crate::store::encoding::{List, tagged};
use crate::store::error::{Error, Refusal};
use crate::store::reply::Reply;
use crate::store::state::Editor;

const NO_SCRIPT: Refusal = "NOSCRIPT No matching script. Please use EVAL.";

tagged! {
    enum Program<'a> {
        1 => Text { digest: Digest, source: &'a [u8] },
        2 => Stored { digest: Digest },
        3 => Function { name: &'a [u8] },
    }
}

impl<'a> Program<'a> {
    pub(super) fn text(source: &'a [u8]) -> Result<Self, Error> {
        Ok(Self::Text { digest: Digest::of(source), source })
    }

    pub(super) fn stored(word: &[u8]) -> Result<Self, Error> {
        Ok(Self::Stored { digest: Digest::parse(word).ok_or(Error::Invalid(NO_SCRIPT))? })
    }

    pub(super) fn function(name: &'a [u8]) -> Result<Self, Error> {
        Ok(Self::Function { name })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Invocation<'a> {
    pub keys: List<'a>,
    pub arguments: List<'a>,
    pub is_read_only: bool,
    pub is_full: bool,
    pub seed: u64,
}

impl Invocation<'_> {
    /// A program that declares flags is refused before it starts, and not at its first write.
    fn under(self, flags: Option<Flags>) -> Result<Self, Refusal> {
        let Some(flags) = flags else { return Ok(self) };
        if self.is_read_only && flags.writes() {
            return Err("ERR Can not execute a script with write flag using *_ro command.");
        }
        if self.is_full && !flags.runs_when_full() {
            return Err(
                "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'",
            );
        }
        Ok(Self { is_read_only: !flags.writes(), is_full: false, ..self })
    }
}

/// An error of the script's own is a reply, and its writes stay. After a failure they are undone.
pub(super) fn run(
    editor: &mut Editor<'_>,
    reply: &mut Reply<'_>,
    program: Program<'_>,
    invocation: Invocation<'_>,
) -> Result<(), Failure> {
    if editor.has_strayed() {
        return Err(stopped(Stop::Host));
    }
    if let Program::Text { digest, source } = program {
        stored::remember(editor, digest, source)?;
    }
    Interpreter::with(|interpreter| {
        let (view, budget) = (editor.view(), (steps_after(editor.script_steps), invocation.seed));
        let (name, flags, (mut run, room)) = match program {
            Program::Text { digest, .. } | Program::Stored { digest } => {
                let source = stored::find(&view, digest).ok_or(NO_SCRIPT)?;
                let name = entry_name(stored::LOADED, &digest.hex());
                let build = &mut |run: &mut Run<'_>| stored::build(run, source);
                let started = interpreter.start((&name, source), budget, build)?;
                (name, header::of_script(source)?.0, started)
            }
            Program::Function { name } => {
                let (function, source) =
                    libraries::find(&view, name).ok_or("ERR Function not found")?;
                let library = entry_name(libraries::LIBRARY, function.library);
                let build = &mut |run: &mut Run<'_>| libraries::build(run, source).map(drop);
                let started = interpreter.start((&library, source), budget, build)?;
                (entry_name(libraries::FUNCTION, function.name), Some(function.flags), started)
            }
        };
        let (name, database) = (&name[1..], editor.database);
        let function = matches!(program, Program::Function { .. }).then_some(name);
        let mut caller = Caller::new(editor, room, invocation.under(flags)?);
        let returned = push_arguments(run.lua(), function, invocation)
            .and_then(|count| run.call(count, &mut Api::Running(&mut caller)));
        let outcome = match returned {
            Ok(true) => replies::write(run.lua(), run.lua().peek(-1), caller.version, reply),
            Ok(false) => replies::write_error(&run, name, reply),
            Err(stop) => Err(stopped(stop)),
        };
        editor.database = database;
        editor.script_steps += budget.0 - run.lua().steps_left();
        outcome.and(run.lua().check().map_err(stopped))
    })
}

/// A script has its keys and arguments as globals, and a function as its two arguments. Returns how
/// many arguments that makes.
fn push_arguments(
    lua: Lua<'_>,
    function: Option<&[u8]>,
    given: Invocation<'_>,
) -> Result<u8, Stop> {
    let (keys, arguments) = (strings(lua, given.keys)?, strings(lua, given.arguments)?);
    let Some(name) = function else {
        lua.set_field(lua.globals()?, "KEYS", keys)?;
        lua.set_field(lua.globals()?, "ARGV", arguments)?;
        return Ok(0);
    };
    let callback = lua.field(lua.registry()?, name);
    [callback, keys.into(), arguments.into()].into_iter().try_for_each(|it| lua.push(it))?;
    Ok(2)
}

fn strings<'a>(lua: Lua<'a>, list: List<'_>) -> Result<Table<'a>, Stop> {
    let table = lua.table(list.iter().count())?;
    for (index, string) in (1usize..).zip(list.iter()) {
        lua.set(table, index, lua.string(string)?)?;
    }
    Ok(table)
}
