//! What a command is to a front, and all that it can reach as it runs.

use kcensus_codec::resp::{Arguments, Writer};

use super::blocking::Form;
use super::identity::{NEEDS_ADMIN, Role};
use super::node::Node;
use super::route::Route;
use super::session::Session;
use super::shared::Shared;
use crate::store::error::Error;
use crate::store::index::Index;
use crate::store::{self, Spec};

#[derive(Clone, Copy)]
pub(super) struct Command {
    pub spec: Spec,
    /// Its place in the index.
    pub number: u16,
    /// As `COMMAND DOCS` gives it.
    pub group: &'static str,
    pub in_transaction: InTransaction,
    pub needs: Needs,
    pub run: Run,
    /// How it waits, outside a transaction.
    pub blocks: Option<Form>,
}

impl Command {
    pub fn op(&self) -> Option<&'static store::Command> {
        match self.run {
            Run::Op(op) | Run::Watch(op) | Run::Either(op, _) => Some(op),
            Run::Here(_) => None,
        }
    }
}

/// What becomes of a command after `MULTI`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum InTransaction {
    Queued,
    Refused,
    RunsAtOnce,
}

/// What a command waits for before it runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Needs {
    Nothing,
    /// The answers to the connection's `WATCH`es.
    Watches,
    /// All its earlier replies.
    Replies,
    /// The cluster's time, and room for a request.
    Cluster,
    WatchesAndCluster,
    /// A scan is not ordered with the connection's other commands, so it waits for them all.
    RepliesAndCluster,
    /// It is on all keys: the cluster, and the earlier replies too unless the protocol keeps its place.
    Order,
    /// What its subcommand does.
    Subcommand,
}

#[derive(Clone, Copy)]
pub(super) enum Run {
    /// It becomes one of the store's ops.
    Op(&'static store::Command),
    /// The same, but its reply is kept for `EXEC`.
    Watch(&'static store::Command),
    /// It is an op only in a transaction.
    Either(&'static store::Command, Handler),
    Here(Handler),
}

/// Writes the reply, or writes nothing if it has sent a request or replied by itself.
pub(super) type Handler = fn(&mut Call<'_>, Arguments<'_>, &mut Writer<'_>) -> Result<(), Error>;

pub(super) struct Call<'a> {
    pub session: &'a mut Session,
    /// The sessions before and after it.
    pub others: [&'a [Session]; 2],
    pub shared: &'a mut Shared,
    pub node: &'a mut dyn Node,
    pub commands: &'static Index<Command>,
}

impl Call<'_> {
    /// Guards what acts on other clients. Where there is no admin, any client that is let in may.
    pub fn check_privilege(&self) -> Result<(), Error> {
        let is_guarded = self.shared.settings.admin_password.is_some();
        if is_guarded && self.session.identity.role != Role::Admin {
            Err(NEEDS_ADMIN)
        } else {
            Ok(())
        }
    }
}

/// Buffers that live for one command.
#[derive(Default)]
pub(super) struct Room {
    /// For an op's list of words.
    pub list: Vec<u8>,
    /// For a request, or a reply.
    pub bytes: Vec<u8>,
    pub route: Route,
}

/// Declares a module's `COMMANDS`, which the front answers itself. Each is a [`Handler`] under
/// `#[command(name, arity, class, in_transaction, needs, help)]`.
macro_rules! commands {
    ($(
        $(#[doc = $doc:literal])*
        #[command($name:literal, $arity:literal, $class:ident, $in_transaction:ident, $needs:ident, $help:literal)]
        fn $handler:ident($($parameters:tt)*) -> $result:ty $body:block
    )*) => {
        $($(#[doc = $doc])* fn $handler($($parameters)*) -> $result $body)*

        pub(super) const COMMANDS: &[$crate::front::call::Command] = &[$({
            use $crate::front::call::{Command, InTransaction, Needs, Run};
            use $crate::store::{Class, Keys, Spec};
            Command {
                spec: Spec { name: $name, arity: $arity, class: Class::$class, keys: Keys::NONE, help: $help },
                number: 0,
                group: GROUP,
                in_transaction: InTransaction::$in_transaction,
                needs: Needs::$needs,
                run: Run::Here($handler),
                blocks: None,
            }
        }),*];
    };
}
pub(super) use commands;
