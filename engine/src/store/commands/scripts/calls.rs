//! `redis.call`: a script's command becomes an op, as one in a transaction does, and runs at once.

use std::sync::LazyLock;

use kcensus_codec::resp::{Arguments, Version, Words};
use kcensus_lua::{Call, Lua, Stop, Value};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::costs::{self, Walk};
use super::replies;
use super::running::Invocation;
use crate::store::commands::{GROUPS, Logged, dumps};
use crate::store::error::{Error, KEY_TOO_LARGE, MALFORMED, OUT_OF_MEMORY};
use crate::store::index::Index;
use crate::store::op::Command;
use crate::store::reply::Reply;
use crate::store::spec::Class;
use crate::store::state::Editor;
use crate::store::syntax::Syntax;
use crate::store::{MAX_KEY_BYTES, write_time};

const MAX_REQUEST_BYTES: usize = 8 << 20;
/// A buffer that has grown beyond this is not kept for the next script.
const KEPT_BYTES: usize = 64 << 10;

/// Those that block, or are on a connection, a node or scripts.
const FORBIDDEN: &str = "acl auth blmove blpop brpop brpoplpush bzpopmax bzpopmin client cluster command \
    config debug discard eval eval_ro evalsha evalsha_ro exec fcall fcall_ro function hello import info kcensus \
    monitor multi psubscribe pubsub punsubscribe quit readonly readwrite replicaof reset role save script \
    shutdown slaveof slowlog ssubscribe subscribe sunsubscribe unsubscribe unwatch wait waitaof watch";

#[derive(Clone, Copy)]
pub(super) enum Callable {
    Op { command: &'static Command, walk: Walk },
    Ping,
    Echo,
    Time,
    Forbidden,
}

impl Callable {
    pub fn is_allowed(self) -> bool {
        !matches!(self, Self::Forbidden)
    }
}

pub(super) fn find(name: &[u8]) -> Option<Callable> {
    static ALL: LazyLock<Index<Callable>> = LazyLock::new(|| {
        let own = [("ping", Callable::Ping), ("echo", Callable::Echo), ("time", Callable::Time)];
        let commands = GROUPS.iter().flat_map(|group| group.1).flat_map(|op| op.commands);
        let ops = commands.filter(|it| FORBIDDEN.split(' ').all(|name| name != it.spec.name)).map(
            |command| {
                (command.spec.name, Callable::Op { command, walk: Walk::of(command.spec.name) })
            },
        );
        Index::new(ops.chain(own).chain(FORBIDDEN.split(' ').map(|it| (it, Callable::Forbidden))))
    });
    ALL.find(name).copied()
}

/// Buffers that live for one call.
#[derive(Default)]
pub(super) struct Room {
    words: Words,
    list: Vec<u8>,
    op: Vec<u8>,
    reply: Vec<u8>,
}

pub(super) struct Caller<'c, 'e> {
    state: State<'c, 'e>,
    room: &'c mut Room,
    /// Of the replies that the script gets.
    pub version: Version,
}

struct State<'c, 'e> {
    editor: &'c mut Editor<'e>,
    is_read_only: bool,
    /// It ends with the first write, so that a script is not refused halfway.
    is_full: bool,
    seed: u64,
}

/// Why a command does not run.
enum Halt {
    Error(String),
    Stop(Stop),
}

impl From<Stop> for Halt {
    fn from(stop: Stop) -> Self {
        Self::Stop(stop)
    }
}

impl From<&str> for Halt {
    fn from(text: &str) -> Self {
        Self::Error(text.into())
    }
}

impl<'c, 'e> Caller<'c, 'e> {
    pub fn new(editor: &'c mut Editor<'e>, room: &'c mut Room, given: Invocation<'_>) -> Self {
        let Invocation { is_read_only, is_full, seed, .. } = given;
        Self { state: State { editor, is_read_only, is_full, seed }, room, version: Version::Resp2 }
    }

    /// Gives the command's reply, or its error.
    pub fn call<'a>(&mut self, call: &Call<'a>) -> Result<Result<Value<'a>, Value<'a>>, Stop> {
        let lua = call.lua;
        self.room.reply.clear();
        match self.run(call) {
            Ok(()) => {}
            Err(Halt::Error(text)) => return replies::error_table(lua, text).map(Err),
            Err(Halt::Stop(stop)) => return Err(stop),
        }
        let reply = &self.room.reply;
        let value = replies::read(lua, &mut &**reply)?;
        let outcome = if reply.starts_with(b"-") { Err(value) } else { Ok(value) };
        if reply.len() + self.room.op.len() > KEPT_BYTES {
            *self.room = Room::default();
        }
        Ok(outcome)
    }

    fn run(&mut self, call: &Call<'_>) -> Result<(), Halt> {
        let Room { words, list, op, reply } = self.room;
        let (lua, arguments) = (call.lua, gather(call, words, list)?);
        let reply = &mut Reply::new(reply, self.version);
        let effort_before = self.state.editor.effort_bytes();
        let name = arguments.get(0);
        let name =
            name.ok_or("ERR Please specify at least one argument for this redis lib call")?;
        match (find(name).ok_or("ERR Unknown Redis command called from script")?, arguments.len()) {
            (Callable::Op { command, walk }, count) if command.spec.takes(count) => {
                if command.spec.name == dumps::RESTORE {
                    lua.spend(costs::of_bytes(dumps::most_decoded_bytes(arguments.at(3))))?;
                }
                let logged = self.state.encode(command, arguments, list, op)?;
                self.state.apply(lua, logged, (walk, arguments), reply)?;
            }
            (Callable::Ping, 1) => reply.simple("PONG"),
            (Callable::Ping | Callable::Echo, 2) => reply.bulk(arguments.at(1)),
            (Callable::Time, 1) => write_time(self.state.editor.read_clock(), reply),
            (Callable::Forbidden, _) => Err("ERR This Redis command is not allowed from script")?,
            _ => Err("ERR Wrong number of args calling Redis command from script")?,
        }
        let effort_bytes = self.state.editor.effort_bytes() - effort_before;
        let reply_bytes = reply.written_bytes().max(reply.made_bytes());
        Ok(lua.spend(costs::of_bytes(reply_bytes.saturating_add(effort_bytes)))?)
    }
}

/// A call's arguments as a command's words.
fn gather<'w>(
    call: &Call<'_>,
    words: &'w mut Words,
    digits: &mut Vec<u8>,
) -> Result<Arguments<'w>, Halt> {
    let (lua, mut bytes) = (call.lua, 0);
    let mut strings = smallvec::SmallVec::<[_; 16]>::new();
    for mut argument in call.arguments() {
        if let Value::Number(number) = argument {
            digits.clear();
            lua.write_number(number, 17, digits);
            argument = lua.string(&digits)?;
        }
        let string = argument.bytes();
        let string =
            string.ok_or("ERR Lua redis lib command arguments must be strings or integers")?;
        bytes += string.len();
        strings.push(string);
    }
    if bytes > MAX_REQUEST_BYTES {
        return Err("ERR a request is limited to 8 MiB".into());
    }
    lua.spend(costs::of_words(call.count, bytes))?;
    Ok(words.collect(strings))
}

impl State<'_, '_> {
    fn encode<'o>(
        &mut self,
        command: &Command,
        arguments: Arguments<'_>,
        room: &mut Vec<u8>,
        op: &'o mut Vec<u8>,
    ) -> Result<Logged<'o>, Halt> {
        let spec = &command.spec;
        if self.is_read_only && spec.class.writes() {
            return Err("ERR Write commands are not allowed from read-only scripts.".into());
        }
        if self.is_full && spec.class == Class::Grow {
            return Err(OUT_OF_MEMORY.into());
        }
        if spec.name.starts_with("xread") && has_block_option(arguments) {
            let text =
                format!("ERR {} command is not allowed with BLOCK option from scripts", spec.name);
            return Err(Halt::Error(text));
        }
        self.is_full &= !spec.class.writes();
        self.seed = xxh3_64_with_seed(&[], self.seed);
        let (now_ms, seed) = (self.editor.now_ms, self.seed);
        let syntax = Syntax { arguments, now_ms, seed, receivers: 0, is_full: false, room };
        op.clear();
        command
            .log_unstamped(syntax, op)
            .map_err(|error: Error| Halt::from(&*error.text(spec.name)))?;
        Ok(Logged::decode_unstamped(&mut &**op).ok_or(MALFORMED)?)
    }

    fn apply(
        &mut self,
        lua: Lua<'_>,
        logged: Logged<'_>,
        (walk, arguments): (Walk, Arguments<'_>),
        reply: &mut Reply<'_>,
    ) -> Result<(), Halt> {
        let (editor, mut longest, mut weights) = (&mut *self.editor, 0, Vec::new());
        logged.for_each_key(|key| {
            longest = longest.max(key.len());
            if walk != Walk::None {
                weights.push(editor.get(key).map_or(0, |entry| entry.value_weight()));
            }
        });
        if longest > MAX_KEY_BYTES {
            return Err(KEY_TOO_LARGE.into());
        }
        lua.spend(walk.steps(&weights, arguments))?;
        // Replicas differ in the total, but not in what one command adds to it.
        let before = editor.store.totals().bytes;
        logged.apply(editor, reply);
        if editor.has_strayed() {
            return Err(Stop::Host.into());
        }
        let growth = editor.store.totals().bytes.saturating_sub(before);
        Ok(lua.spend(costs::of_bytes(growth as usize))?)
    }
}

/// Of `XREAD` or `XREADGROUP`.
fn has_block_option(arguments: Arguments<'_>) -> bool {
    let mut words = arguments.skip(1).iter();
    while let Some(word) = words.next().filter(|word| !word.eq_ignore_ascii_case(b"streams")) {
        if word.eq_ignore_ascii_case(b"block") {
            return true;
        }
        if word.eq_ignore_ascii_case(b"group") {
            words.nth(1);
        }
    }
    false
}
