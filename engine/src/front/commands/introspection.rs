//! `COMMAND`: the declarations, as clients read them.

use kcensus_codec::resp::{Arguments, Writer};

use super::subcommand::{bad_subcommand, help};
use crate::front::call::{Call, Command, commands};
use crate::store::error::Error;
use crate::store::syntax::Keyword;
use crate::store::{Class, Keys, Spec};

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
                all.for_each(|command| describe(&command.spec, reply));
            }
            ("info", _) => {
                reply.array(names.len());
                for name in names.iter() {
                    match call.commands.find(name) {
                        Some(command) => describe(&command.spec, reply),
                        None => reply.null(),
                    }
                }
            }
            ("docs", _) => document(all, names, reply),
            ("getkeys", 1..) => list_keys(call.commands.find(&names[0]), names, reply)?,
            ("help", 0) => help("command", KNOWN, reply),
            _ => return Err(bad_subcommand("command", subcommand, KNOWN)),
        }
        Ok(())
    }
);

fn describe(spec: &Spec, reply: &mut Writer<'_>) {
    let flags: &[&str] = match spec.class {
        Class::Read => &["readonly"],
        Class::Write | Class::Clear => &["write"],
        Class::Grow => &["write", "denyoom"],
        Class::Other => &[],
        Class::Login => &["no_auth"],
    };
    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity.into());
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.simple(flag));
    let Keys { first, last, step } = spec.keys;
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

fn list_keys(
    command: Option<&Command>,
    words: Arguments<'_>,
    reply: &mut Writer<'_>,
) -> Result<(), Error> {
    let spec = command.ok_or(Error::Invalid("ERR Invalid command specified"))?.spec;
    if spec.keys == Keys::NONE {
        return Err(Error::Invalid("ERR The command has no key arguments"));
    }
    if !spec.takes(words.len()) {
        return Err(Error::Invalid("ERR Invalid number of arguments specified for command"));
    }
    let keys = spec.keys.of(words);
    reply.array(keys.len());
    keys.for_each(|key| reply.bulk(key));
    Ok(())
}
