//! Every command: those on keys, which the store declares, and those that the front answers itself.

mod admin;
mod config;
mod connection;
mod introspection;
mod scans;
mod server;
mod subcommand;
mod transactions;

use std::sync::LazyLock;

pub(super) use admin::{needs as admin_needs, write_dump};

use super::call::{Command, InTransaction, Needs, Run};
use crate::store::index::Index;
use crate::store::{self, Class};

const OWN: &[&[Command]] = &[
    transactions::COMMANDS,
    connection::COMMANDS,
    server::COMMANDS,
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
        Index::new(commands.map(|command| (command.spec.name, command)))
    });
    &ALL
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
    Command { spec: command.spec, group, in_transaction, needs, run }
}
