//! Libraries of functions. They are these entries of the hidden database:
//!
//! | name | value |
//! |---|---|
//! | `l` and a library's name | its source |
//! | `f` and a function's name in lower case | a [`Function`] |

use std::collections::{BTreeMap, BTreeSet};

use kcensus_lua::{Call, Lua, Run, Table, Value};

use super::api::{Api, raise};
use super::header::{self, Flags};
use super::interpreter::{Interpreter, stopped};
use super::{Failure, entry_name, replies};
use crate::store::MAX_KEY_BYTES;
use crate::store::encoding::Operand;
use crate::store::error::{Refusal, excerpt};
use crate::store::op::Outcome;
use crate::store::state::{Editor, View};
use crate::store::syntax::Keyword;

pub(in crate::store) const LIBRARY: u8 = b'l';
pub(super) const FUNCTION: u8 = b'f';

/// It covers storing the function.
const REGISTER_STEPS: usize = 5000;

#[derive(Clone, Copy)]
pub(super) struct Function<'a> {
    pub library: &'a [u8],
    pub name: &'a [u8],
    pub flags: Flags,
    pub description: Option<&'a [u8]>,
}

impl<'a> Operand<'a> for Function<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.library, self.name, self.flags.0, self.description).write(out);
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        let (library, name, flags, description) = Operand::read(input)?;
        Some(Self { library, name, flags: Flags(flags), description })
    }
}

fn function_entry(name: &[u8]) -> smallvec::SmallVec<[u8; 48]> {
    let mut entry = entry_name(FUNCTION, name);
    entry.make_ascii_lowercase();
    entry
}

/// A function, and its library's source.
pub(super) fn find<'a>(view: &View<'a>, name: &[u8]) -> Option<(Function<'a>, &'a [u8])> {
    let function = Function::read(&mut view.hidden(&function_entry(name))?)?;
    Some((function, view.hidden(&entry_name(LIBRARY, function.library))?))
}

/// The name and source of each library, in order of name.
pub(super) fn all<'a>(view: &View<'a>) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
    view.hidden_under(&[LIBRARY]).map(|(name, source)| (&name[1..], source))
}

pub(super) fn functions<'a>(view: &View<'a>) -> impl Iterator<Item = Function<'a>> + use<'a> {
    view.hidden_under(&[FUNCTION]).filter_map(|(_, mut bytes)| Function::read(&mut bytes))
}

/// Stores a library, and returns its name.
pub(super) fn load<'s>(
    editor: &mut Editor<'_>,
    source: &'s [u8],
    replaces: bool,
) -> Result<&'s [u8], Failure> {
    let name = header::of_library(source)?.0;
    let entry = entry_name(LIBRARY, name);
    match editor.view().hidden(&entry) {
        Some(_) if !replaces => {
            Err(format!("ERR Library '{}' already exists", excerpt(name, 128)))?
        }
        Some(old) if old == source => return Ok(name),
        _ => {}
    }
    let (mut entries, tab) = (BTreeMap::new(), &mut editor.tab);
    let build = &mut |run: &mut Run<'_>| build(run, source).map(|built| entries = built.entries);
    Interpreter::with(|interpreter| interpreter.compile((&entry, source), tab, build))?;
    if editor.view().hidden(&entry).is_some() {
        remove(editor, &[name].into())?;
    }
    for (entry, function) in entries {
        if let Some((other, _)) = find(&editor.view(), &entry[1..]) {
            return Err(format!("ERR Function {} already exists", excerpt(other.name, 128)).into());
        }
        editor.set_hidden(&entry, Some(&function))?;
    }
    editor.set_hidden(&entry, Some(source))?;
    Ok(name)
}

/// Removes those of these libraries that are there, with their functions.
pub(super) fn remove(editor: &mut Editor<'_>, names: &BTreeSet<&[u8]>) -> Outcome {
    let own = functions(&editor.view()).filter(|function| names.contains(function.library));
    let mut entries: Vec<_> = own.map(|function| function_entry(function.name)).collect();
    entries.extend(names.iter().map(|name| entry_name(LIBRARY, name)));
    entries.iter().try_for_each(|entry| editor.set_hidden(entry, None))
}

/// Runs a library, and leaves its functions in [`Lua::registry`], by name.
pub(super) fn build(run: &mut Run<'_>, source: &[u8]) -> Result<Registry, Failure> {
    let (library, code) = header::of_library(source)?;
    let mut registry = Registry { library: library.into(), entries: BTreeMap::new() };
    if !run.compile(code, c"@user_function").map_err(stopped)? {
        let cause = replies::describe(run.lua(), run.lua().peek(-1));
        return Err(format!("ERR Error compiling function: {cause}").into());
    }
    if !run.call(0, &mut Api::Loading(&mut registry)).map_err(stopped)? {
        let cause = replies::error_text(run.lua());
        return Err(format!("ERR Error registering functions: {cause}").into());
    }
    if registry.entries.is_empty() {
        Err("ERR No functions registered".into())
    } else {
        Ok(registry)
    }
}

/// What a library has registered so far.
pub(super) struct Registry {
    library: Vec<u8>,
    /// The hidden entry of each function.
    entries: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Registry {
    pub fn register<'a>(&mut self, call: &Call<'a>) -> kcensus_lua::Outcome<'a> {
        let lua = call.lua;
        let (function, callback) = read_arguments(call).map_err(|text| raise(lua, text))?;
        let mut bytes = Vec::new();
        Function { library: &self.library, ..function }.write(&mut bytes);
        lua.spend(REGISTER_STEPS + bytes.len())?;
        let entry = function_entry(function.name).to_vec();
        if self.entries.contains_key(&entry) {
            return Err(raise(lua, "ERR Function already exists in the library"));
        }
        self.entries.insert(entry, bytes);
        Ok(lua.set_field(lua.registry()?, function.name, callback)?)
    }
}

/// A function with no library yet, and its callback.
fn read_arguments<'a>(call: &Call<'a>) -> Result<(Function<'a>, Value<'a>), Refusal> {
    let mut function =
        Function { library: &[], name: &[], flags: Flags::default(), description: None };
    let (name, callback) = match (call.count, call.argument(1), call.argument(2)) {
        (1, Value::Table(table), _) => read_named(call.lua, table, &mut function)?,
        (1, ..) => Err(
            "ERR calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).",
        )?,
        (2, Value::String(name), callback @ Value::Function(_)) => (name.bytes(), callback),
        (2, Value::String(_), _) => {
            Err("ERR second argument to redis.register_function must be a function")?
        }
        (2, ..) => Err("ERR first argument to redis.register_function must be a string")?,
        _ => Err("ERR wrong number of arguments to redis.register_function")?,
    };
    Ok((Function { name: header::check_name(name)?, ..function }, callback))
}

/// Returns the name and the callback, and puts the rest in `function`.
fn read_named<'a>(
    lua: Lua<'a>,
    table: Table<'a>,
    function: &mut Function<'a>,
) -> Result<(&'a [u8], Value<'a>), Refusal> {
    let (mut name, mut callback) = (None, None);
    for (key, value) in lua.pairs(table) {
        let key = key
            .bytes()
            .ok_or("ERR named argument key given to redis.register_function is not a string")?;
        match (Keyword::new(key).as_str(), value) {
            ("function_name", Value::String(text)) => name = Some(text.bytes()),
            ("function_name", _) => {
                Err("ERR function_name argument given to redis.register_function must be a string")?
            }
            ("callback", Value::Function(_)) => callback = Some(value),
            ("callback", _) => {
                Err("ERR callback argument given to redis.register_function must be a function")?
            }
            ("description", Value::String(text)) if text.bytes().len() > MAX_KEY_BYTES => {
                Err("ERR a description is limited to 16 KiB")?
            }
            ("description", Value::String(text)) => function.description = Some(text.bytes()),
            ("description", _) => {
                Err("ERR description argument given to redis.register_function must be a string")?
            }
            ("flags", Value::Table(names)) => {
                let flags = lua
                    .items(names)
                    .try_fold(Flags::default(), |flags, it| flags.with(it.bytes()?));
                function.flags = flags.ok_or("ERR unknown flag given")?;
            }
            ("flags", _) => Err(
                "ERR flags argument to redis.register_function must be a table representing function flags",
            )?,
            _ => Err("ERR unknown argument given to redis.register_function")?,
        }
    }
    let name = name.ok_or("ERR redis.register_function must get a function name argument")?;
    Ok((name, callback.ok_or("ERR redis.register_function must get a callback argument")?))
}
