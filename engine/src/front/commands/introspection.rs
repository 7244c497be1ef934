//! `COMMAND`: the declarations, as clients read them.

use kcensus_codec::resp::{Arguments, Writer};

use super::subcommand::{bad_subcommand, help};
use crate::front::call::{Call, Command, Room, commands};
use crate::store::error::Error;
use crate::store::syntax::Keyword;
use crate::store::{Class, Keys, Spec, for_each_key};

const GROUP: &str = "server";

commands!(
    #[command("command", -1, Other, Queued, Nothing, "Describes commands.")]
    fn command(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        const KNOWN: &[&str] = &["count", "list", "info", "docs", "getkeys", "help"];
        let (subcommand, names) = (arguments.get(1).unwrap_or(b"info"), arguments.skip(2));
        let all = call.commands.iter();
        match (Keyword::new(subcommand).as_str(), names.len()) {
            ("count", 0) => reply.count(all.len()),
            ("list", 0) => {
                reply.array(all.len());
                all.for_each(|command| reply.bulk(command.spec.name));
            }
            ("info", 0) => {
                reply.array(all.len());
                all.for_each(|command| describe(command, reply));
            }
            ("info", _) => {
                reply.array(names.len());
                for name in names.iter() {
                    match call.commands.find(name) {
                        Some(command) => describe(command, reply),
                        None => reply.null(),
                    }
                }
            }
            ("docs", _) => document(all, names, reply),
            ("getkeys", 1..) => list_keys(call, names, reply)?,
            ("help", 0) => help("command", KNOWN, reply),
            _ => return Err(bad_subcommand("command", subcommand, KNOWN)),
        }
        Ok(())
    }
);

/// A channel is routed as a key is, but clients do not take it for one.
fn keys_of(command: &Command) -> Keys {
    if command.group == super::pubsub::GROUP { Keys::NONE } else { command.spec.keys }
}

fn is_movable(keys: Keys) -> bool {
    keys != Keys::NONE && keys.first == 0
}

fn describe(command: &Command, reply: &mut Writer<'_>) {
    let (spec, keys) = (&command.spec, keys_of(command));
    let flags: &[&str] = match spec.class {
        _ if command.group == super::pubsub::GROUP => &["pubsub"],
        Class::Read => &["readonly"],
        Class::Write | Class::Clear => &["write"],
        Class::Grow => &["write", "denyoom"],
        Class::Other => &[],
        Class::Login => &["no_auth"],
    };
    let more = [command.blocks.map(|_| "blocking"), is_movable(keys).then_some("movablekeys")];
    let flags: Vec<_> = flags.iter().copied().chain(more.into_iter().flatten()).collect();
    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity.into());
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.simple(flag));
    let Keys { first, last, step } = if is_movable(keys) { Keys::NONE } else { keys };
    [first.into(), last.into(), step.into()].into_iter().for_each(|number| reply.integer(number));
    // Access categories, tips, key specifications and subcommands.
    (0..4).for_each(|_| reply.set(0));
}

fn document<'a>(
    all: impl Iterator<Item = &'a Command>,
    names: Arguments<'_>,
    reply: &mut Writer<'_>,
) {
    let is_named =
        |spec: &Spec| names.iter().any(|name| name.eq_ignore_ascii_case(spec.name.as_bytes()));
    let chosen: Vec<_> = all.filter(|it| names.is_empty() || is_named(&it.spec)).collect();
    reply.map(chosen.len());
    for Command { spec, group, .. } in chosen {
        reply.bulk(spec.name);
        reply.map(2);
        ["summary", spec.help, "group", group].iter().for_each(|word| reply.bulk(word));
    }
}

fn list_keys(call: &Call<'_>, words: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
    let command = call.commands.find(&words[0]);
    let command = command.ok_or(Error::Invalid("ERR Invalid command specified"))?;
    let Some(op) = command.op().filter(|_| keys_of(command) != Keys::NONE) else {
        return Err(Error::Invalid("ERR The command has no key arguments"));
    };
    if !op.spec.takes(words.len()) {
        return Err(Error::Invalid("ERR Invalid number of arguments specified for command"));
    }
    let mut keys: Vec<_> = op.spec.keys.of(words).map(<[u8]>::to_vec).collect();
    if is_movable(op.spec.keys) {
        let room = &mut Room::default();
        let invalid = Error::Invalid("ERR Invalid arguments specified for command");
        call.encode(op, words, room).map_err(|_| invalid)?;
        for_each_key(&room.bytes, |key| keys.push(key.to_vec()));
    }
    reply.array(keys.len());
    keys.iter().for_each(|key| reply.bulk(key));
    Ok(())
}
