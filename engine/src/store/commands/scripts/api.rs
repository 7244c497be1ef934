//! The table `redis`, and the guard on the globals.

use kcensus_codec::resp::Version;
use kcensus_lua::{Call, Fault, Host, Lua, Outcome, Stop, Value};

use super::calls::{self, Caller};
use super::libraries::Registry;
use super::replies::{describe, error_table, wrap};
use super::stored::Digest;
use crate::store::REDIS_VERSION;
use crate::store::error::excerpt;

/// What the functions can reach.
pub(super) enum Api<'r, 'c, 'e> {
    Running(&'r mut Caller<'c, 'e>),
    /// A library is being loaded.
    Loading(&'r mut Registry),
}

type Function = for<'a> fn(&mut Api<'_, '_, '_>, &mut Call<'a>) -> Outcome<'a>;

const FUNCTIONS: &[(&str, Function)] = &[
    ("call", |api, call| command(api, call, true)),
    ("pcall", |api, call| command(api, call, false)),
    ("error_reply", |_, call| {
        with_only_string(call, |lua, text| match text.strip_prefix(b"-").unwrap_or(text) {
            text if text.contains(&b' ') => error_table(lua, text.trim_ascii_end()),
            word => error_table(lua, [b"ERR ", word].concat()),
        })
    }),
    ("status_reply", |_, call| {
        with_only_string(call, |lua, text| wrap(lua, "ok", lua.string(text)?))
    }),
    ("sha1hex", sha1hex),
    ("log", log),
    ("setresp", set_version),
    ("acl_check_cmd", may_call),
    ("register_function", |api, call| match api {
        Api::Loading(registry) => registry.register(call),
        _ => Err(raise(
            call.lua,
            "ERR redis.register_function can only be called on FUNCTION LOAD command",
        )),
    }),
    // Every write is replicated, and there is no debugger.
    ("set_repl", |_, call| match call.lua.to_number(call.argument(1)) {
        _ if call.count != 1 => Err(raise(call.lua, "ERR redis.set_repl() requires one argument.")),
        Some(0.0..4.0) | None => Ok(()),
        _ => Err(raise(
            call.lua,
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        )),
    }),
    ("replicate_commands", |_, call| call.give(Value::Boolean(true))),
    ("breakpoint", |_, call| call.give(Value::Boolean(false))),
    ("debug", |_, _| Ok(())),
];

/// The id of the function that a missing global calls.
const MISSING_GLOBAL: u8 = FUNCTIONS.len() as u8;

const CONSTANTS: [(&str, usize); 9] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
];

const LOG_STEPS: usize = 10_000;
const MAX_LOGGED_BYTES: usize = 1024;

pub(super) fn open(lua: Lua<'_>) -> Result<(), Stop> {
    let (globals, redis) = (lua.globals()?, lua.table(0)?);
    for (id, (name, _)) in (0..).zip(FUNCTIONS) {
        lua.set_field(redis, name, lua.host_function(id)?)?;
    }
    CONSTANTS.into_iter().try_for_each(|(name, value)| lua.set_field(redis, name, value))?;
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<usize>().ok());
    lua.set_field(redis, "REDIS_VERSION_NUM", parts.fold(0, |sum, part| sum << 8 | part))?;
    lua.set_field(redis, "REDIS_VERSION", lua.string(REDIS_VERSION)?)?;
    lua.set_field(globals, "redis", redis)?;
    lua.freeze(redis, None)?;
    lua.freeze(globals, wrap(lua, "__index", lua.host_function(MISSING_GLOBAL)?)?.table())
}

impl Host for Api<'_, '_, '_> {
    fn call<'a>(&mut self, id: u8, call: &mut Call<'a>) -> Outcome<'a> {
        let Some((_, function)) = FUNCTIONS.get(usize::from(id)) else {
            let name = excerpt(call.text(2)?.bytes(), 128);
            return Err(
                format!("Script attempted to access nonexistent global variable '{name}'").into()
            );
        };
        function(self, call)
    }
}

impl<'c, 'e> Api<'_, 'c, 'e> {
    fn caller<'a>(&mut self, lua: Lua<'a>, name: &str) -> Outcome<'a, &mut Caller<'c, 'e>> {
        match self {
            Self::Running(caller) => Ok(caller),
            _ => Err(raise(
                lua,
                &format!("ERR redis.{name} can only be called inside a script invocation"),
            )),
        }
    }
}

/// An error as Redis raises it, in a table.
pub(super) fn raise<'a>(lua: Lua<'a>, text: &str) -> Fault<'a> {
    error_table(lua, text).map_or_else(Fault::Stop, Fault::Value)
}

fn command<'a>(api: &mut Api<'_, '_, '_>, call: &mut Call<'a>, raises: bool) -> Outcome<'a> {
    match api.caller(call.lua, "call/pcall")?.call(call)? {
        Err(error) if raises => Err(Fault::Value(error)),
        Ok(reply) | Err(reply) => call.give(reply),
    }
}

fn with_only_string<'a>(
    call: &mut Call<'a>,
    make: impl FnOnce(Lua<'a>, &[u8]) -> Result<Value<'a>, Stop>,
) -> Outcome<'a> {
    call.give(match call.argument(1).bytes().filter(|_| call.count == 1) {
        Some(text) => make(call.lua, text)?,
        None => error_table(call.lua, "ERR wrong number or type of arguments")?,
    })
}

fn sha1hex<'a>(_: &mut Api<'_, '_, '_>, call: &mut Call<'a>) -> Outcome<'a> {
    if call.count != 1 {
        return Err(raise(call.lua, "ERR wrong number of arguments"));
    }
    let text = call.lua.to_text(call.argument(1)).map_or(&[][..], |text| text.bytes());
    call.lua.spend(64 + text.len())?;
    call.give_string(Digest::of(text).hex())
}

fn log<'a>(_: &mut Api<'_, '_, '_>, call: &mut Call<'a>) -> Outcome<'a> {
    let lua = call.lua;
    let level = match lua.to_number(call.argument(1)) {
        _ if call.count < 2 => Err("ERR redis.log() requires two arguments or more."),
        Some(level @ 0.0..4.0) => Ok(level),
        Some(_) => Err("ERR Invalid debug level."),
        None => Err("ERR First argument must be a number (log level)."),
    };
    let level = level.map_err(|text| raise(lua, text))?;
    let mut line = String::new();
    for word in call.arguments().skip(1) {
        if line.len() < MAX_LOGGED_BYTES {
            line += &describe(lua, word);
            line.push(' ');
        }
    }
    let line = excerpt(line.trim_end().as_bytes(), MAX_LOGGED_BYTES);
    lua.spend(if level < 2.0 { line.len() } else { LOG_STEPS })?;
    match level {
        ..2.0 => tracing::debug!(?line, "a script says"),
        _ => tracing::info!(?line, "a script says"),
    }
    Ok(())
}

fn set_version<'a>(api: &mut Api<'_, '_, '_>, call: &mut Call<'a>) -> Outcome<'a> {
    let lua = call.lua;
    api.caller(lua, "setresp")?.version = match lua.to_number(call.argument(1)) {
        _ if call.count != 1 => Err(raise(lua, "ERR redis.setresp() requires one argument.")),
        Some(2.0) => Ok(Version::Resp2),
        Some(3.0) => Ok(Version::Resp3),
        _ => Err(raise(lua, "ERR RESP version must be 2 or 3.")),
    }?;
    Ok(())
}

/// There are no ACLs, so whoever may run a script may run all that it can call.
fn may_call<'a>(_: &mut Api<'_, '_, '_>, call: &mut Call<'a>) -> Outcome<'a> {
    match calls::find(call.text(1)?.bytes()) {
        Some(command) => call.give(Value::Boolean(command.is_allowed())),
        None => Err(raise(call.lua, "ERR Invalid command passed to redis.acl_check_cmd()")),
    }
}
