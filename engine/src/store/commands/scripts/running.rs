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
/// A source is read to find its flags, and to tell whether it is the one that was compiled.
const SOURCE_BYTES_PER_STEP: usize = 16;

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
    if steps_after(editor.tab.steps) == 0 {
        return Err(stopped(Stop::Steps));
    }
    if let Program::Text { digest, source } = program {
        stored::remember(editor, digest, source)?;
    }
    Interpreter::with(|interpreter| {
        let (view, mut tab) = (editor.view(), editor.tab);
        let (entry, source, name, flags) = match program {
            Program::Text { digest, .. } | Program::Stored { digest } => {
                let source = stored::find(&view, digest).ok_or(NO_SCRIPT)?;
                let entry = entry_name(stored::LOADED, &digest.hex());
                (entry.clone(), source, entry, header::of_script(source)?.0)
            }
            Program::Function { name } => {
                let (function, source) =
                    libraries::find(&view, name).ok_or("ERR Function not found")?;
                let name = entry_name(libraries::FUNCTION, function.name);
                (
                    entry_name(libraries::LIBRARY, function.library),
                    source,
                    name,
                    Some(function.flags),
                )
            }
        };
        let name = &name[1..];
        let function = matches!(program, Program::Function { .. }).then_some(name);
        let build = &mut |run: &mut Run<'_>| match function {
            Some(_) => libraries::build(run, source).map(drop),
            None => stored::build(run, source),
        };
        tab.steps += (source.len() / SOURCE_BYTES_PER_STEP) as u64;
        let started = match invocation.under(flags) {
            Ok(allowed) => interpreter
                .start((&entry, source), &mut tab, allowed.seed, build)
                .map(|it| (it, allowed)),
            Err(refusal) => Err(refusal.into()),
        };
        editor.tab = tab;
        let (((mut run, room), allowed), database) = (started?, editor.database);
        let mut caller = Caller::new(editor, room, allowed);
        let returned = push_arguments(run.lua(), function, invocation)
            .and_then(|count| run.call(count, &mut Api::Running(&mut caller)));
        let outcome = match returned {
            Ok(true) => replies::write(run.lua(), run.lua().peek(-1), caller.version, reply),
            Ok(false) => replies::write_error(&run, name, reply),
            Err(stop) => Err(stopped(stop)),
        };
        editor.database = database;
        editor.tab.steps += steps_after(tab.steps) - run.lua().steps_left();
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

#[cfg(test)]
mod tests {
    use kcensus_codec::resp::Version;

    use super::super::interpreter::COMMAND_STEPS;
    use super::*;
    use crate::store::state::{Holdings, Mode, ScopeMut, Shard, Tab};
    use crate::store::{Stamp, Store};

    #[test]
    fn a_program_is_not_started_if_its_flags_or_the_budget_refuse_it() {
        let (mut store, mut holdings) =
            (Store::default(), Holdings::new(std::iter::empty(), Some(0)));
        let mut shards = std::collections::BTreeMap::<crate::ShardId, Shard>::new();
        let scope = ScopeMut::Roaming(&mut holdings, Some(&mut shards));
        let editor = &mut store.editor(scope, Mode::Plain, Stamp::default());
        let (source, keys) = (&b"#!lua\nreturn 1"[..], List::default());
        let program = Program::Text { digest: Digest::of(source), source };
        let mut uses = |steps, is_read_only| {
            let given = Invocation { keys, arguments: keys, is_read_only, is_full: false, seed: 0 };
            editor.tab = Tab { steps, ..Tab::default() };
            let outcome =
                run(editor, &mut Reply::new(&mut Vec::new(), Version::Resp2), program, given);
            (outcome.is_ok(), editor.tab.uses)
        };
        assert_eq!([uses(0, false), uses(0, false)], [(true, 2), (true, 1)]);
        assert_eq!([uses(0, true), uses(COMMAND_STEPS, false)], [(false, 0); 2]);
    }
}
