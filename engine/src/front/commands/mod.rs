//! Every command: those on keys, which the store declares, and those that the front answers itself.

mod admin;
mod client;
mod config;
mod connection;
mod introspection;
mod pubsub;
mod scans;
mod server;
mod slowlog;
mod transactions;

use std::sync::LazyLock;

pub(super) use admin::write_dump;
use kcensus_codec::resp::Arguments;
pub(super) use pubsub::check_listener;

use super::blocking::Form;
use super::call::{Command, InTransaction, Needs, Run};
use crate::store::index::Index;
use crate::store::{self, Class, subcommand};

const OWN: &[&[Command]] = &[
    transactions::COMMANDS,
    connection::COMMANDS,
    client::COMMANDS,
    pubsub::COMMANDS,
    server::COMMANDS,
    slowlog::COMMANDS,
    config::COMMANDS,
    introspection::COMMANDS,
    admin::COMMANDS,
];

pub(super) fn all() -> &'static Index<Command> {
    static ALL: LazyLock<Index<Command>> = LazyLock::new(|| {
        let on_keys = store::GROUPS.iter().flat_map(|(group, ops)| {
            ops.iter().flat_map(|op| op.commands).map(|command| on_keys(group, command))
        });
        let commands = on_keys.chain(OWN.iter().copied().flatten().copied());
        Index::new(commands.zip(0..).map(|(it, number)| (it.spec.name, Command { number, ..it })))
    });
    &ALL
}

/// For a command with [`Needs::Subcommand`].
pub(super) fn needs(command: &str, words: Arguments<'_>) -> Needs {
    if command == "config" { config::needs(words) } else { admin::needs(words) }
}

fn on_keys(group: &'static str, command: &'static store::Command) -> Command {
    use InTransaction::{Queued, RunsAtOnce};
    let (in_transaction, needs, run) = match command.spec.name {
        store::WATCH => (RunsAtOnce, Needs::Cluster, Run::Watch(command)),
        store::SELECT => (Queued, Needs::Nothing, Run::Either(command, connection::select)),
        name if store::SCANS.contains(&name) => {
            (Queued, scans::needs(name), Run::Either(command, scans::submit))
        }
        _ if command.spec.class == Class::Clear => (Queued, Needs::Order, Run::Op(command)),
        _ => (Queued, Needs::Cluster, Run::Op(command)),
    };
    let (spec, blocks) = (command.spec, Form::of(command.spec.name));
    Command { spec, number: 0, group, in_transaction, needs, run, blocks }
}
