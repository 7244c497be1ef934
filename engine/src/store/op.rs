//! Ops: what the log holds in place of Redis commands. Several commands may become one op, as
//! `INCR` and `DECRBY` do, and an op's times are absolute.
//!
//! A logged command is a head, the op's operands in order (see `encoding`), a [`Stamp`], and, if it
//! names several shards or is `roaming`, the shard seed as a `u64`. The head is a `u64`: the op's id, plus
//! 1024 for each version of its meaning after the first. Ids come in blocks: strings from 1, keys from 32,
//! hashes from 64, transactions from 96 and the whole store from 128.
//!
//! Logs outlive releases, so an id and a version mean one thing for ever. To change an op's operands
//! or its effect, declare its next version, move the `#[command]`s there, and keep the old handler.

use kcensus_codec::resp::Version;

use super::encoding::Operand;
use super::error::{Error, Refusal};
use super::outlook::Outlook;
use super::reply::Reply;
use super::spec::Spec;
use super::state::{Database, Editor, View};
use super::syntax::Syntax;

const IDS: u64 = 1024;

pub(super) type Outcome = Result<(), Refusal>;

/// One version of one op, as [`ops`] makes it. Its functions take encoded operands.
pub(crate) struct Op {
    pub(super) head: u64,
    pub(super) walk: Walk,
    pub(super) handler: Handler,
    pub(super) returns: Option<Bound>,
    pub(super) grows: Option<Bound>,
    pub commands: &'static [Command],
}

/// Takes the operands off the start of the bytes, and visits the keys among them.
type Walk = fn(&mut &[u8], &mut dyn FnMut(&[u8])) -> Option<()>;
pub(super) type Bound = fn(Outlook<'_>, &[u8]) -> Option<usize>;

/// Named for what the handler is given.
pub(super) enum Handler {
    View(fn(&mut View<'_>, &mut Reply<'_>, &[u8]) -> Outcome),
    Editor(fn(&mut Editor<'_>, &mut Reply<'_>, &[u8]) -> Outcome),
}

/// A Redis command that becomes an op.
pub(crate) struct Command {
    pub spec: Spec,
    /// Appends the op's head and operands.
    pub(super) encode: fn(Syntax<'_>, &mut Vec<u8>) -> Result<(), Error>,
}

pub(super) const fn head(id: u64, version: u64) -> u64 {
    assert!(id < IDS && version >= 1);
    id + (version - 1) * IDS
}

/// What the node that took a command adds to it. It is logged as a `u64`: twice the time, plus one
/// for RESP3, with the database in its top four bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// Unix time in milliseconds: the only time that the store knows.
    pub now_ms: u64,
    /// Of the reply.
    pub version: Version,
    /// That its connection has selected.
    pub database: Database,
}

const DATABASE_SHIFT: u32 = 60;

impl Operand<'_> for Stamp {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        let database = u64::from(self.database.number()) << DATABASE_SHIFT;
        (database
            | ((self.now_ms << 1) % (1 << DATABASE_SHIFT))
            | u64::from(self.version == Version::Resp3))
        .write(out);
    }

    #[inline]
    fn read(input: &mut &[u8]) -> Option<Self> {
        let number = u64::read(input)?;
        let version = if number & 1 == 1 { Version::Resp3 } else { Version::Resp2 };
        let database = Database::new(number >> DATABASE_SHIFT)?;
        Some(Self { now_ms: (number % (1 << DATABASE_SHIFT)) >> 1, version, database })
    }
}

/// Declares a module's `OPS`. Each is a handler, whose parameters after the first two are the
/// operands that the log holds. It takes a `View` if it changes nothing, and else an `Editor`.
///
/// - `#[op(id = 10, version = 1)]` names it in the log. Two bounds in bytes may follow, which take an
///   [`Outlook`] and have the operands in scope: `returns = |shard| ..` if its reply can hold more
///   than a number or a status, and `grows = |shard| ..` if it can make a value larger.
/// - Each `#[command(name, arity, class, keys, help, parse)]` is a Redis command that becomes this
///   op. The first five are its [`Spec`], and `parse` gets the operands from its [`Syntax`].
macro_rules! ops {
    ($(
        $(#[doc = $doc:literal])*
        #[op(id = $id:literal, version = $version:literal $(, returns = $returns:expr)? $(, grows = $grows:expr)?)]
        $(#[command($name:literal, $arity:literal, $class:ident, $keys:expr, $help:literal, $parse:expr)])*
        fn $handler:ident(
            $state:ident: &mut $kind:ident<'_>,
            $reply:ident: &mut Reply<'_>
            $(, $operand:ident: $type:ty)* $(,)?
        ) -> Outcome $body:block
    )*) => {
        $(
            $(#[doc = $doc])*
            #[allow(clippy::too_many_arguments, reason = "they are the logged operands")]
            fn $handler($state: &mut $kind<'_>, $reply: &mut Reply<'_>, $($operand: $type),*) -> Outcome
            $body
        )*

        #[allow(unused, reason = "not every op uses every part")]
        pub(in crate::store) const OPS: &[$crate::store::op::Op] = &[$({
            use $crate::store::encoding::Operand;
            use $crate::store::error::{Error, MALFORMED};
            use $crate::store::op::{Command, Handler, Op, head};
            use $crate::store::spec::{Class, Spec};
            use $crate::store::syntax::Syntax;

            type Parse = fn(Syntax<'_>) -> Result<($($type),*), Error>;
            const HEAD: u64 = head($id, $version);
            Op {
                head: HEAD,
                walk: |input, visit| {
                    let operands: ($($type),*) = Operand::read(input)?;
                    operands.for_each_key(visit);
                    Some(())
                },
                handler: Handler::$kind(|state, reply, mut input| {
                    let ($($operand),*) = Operand::read(&mut input).ok_or(MALFORMED)?;
                    $handler(state, reply, $($operand),*)
                }),
                returns: ops!(@bound ($($operand),*): ($($type),*) $(, $returns)?),
                grows: ops!(@bound ($($operand),*): ($($type),*) $(, $grows)?),
                commands: &[$(Command {
                    spec: Spec { name: $name, arity: $arity, class: Class::$class, keys: $keys, help: $help },
                    encode: |syntax, out| {
                        const PARSE: Parse = $parse;
                        PARSE(syntax).map(|operands| (HEAD, operands).write(out))
                    },
                }),*],
            }
        }),*];
    };
    (@bound $operands:tt: $types:ty) => { None };
    (@bound $operands:tt: $types:ty, $bound:expr) => {
        Some(|shard, mut input| {
            let $operands: $types = Operand::read(&mut input)?;
            let bytes: &dyn Fn($crate::store::outlook::Outlook<'_>) -> usize = &$bound;
            Some(bytes(shard))
        })
    };
}
pub(super) use ops;
