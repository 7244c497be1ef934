//! The commands that read all shards, outside a transaction.

use kcensus_codec::resp::{Arguments, Writer};

use crate::front::call::{Call, Needs, Room, Run};
use crate::protocol::Access;
use crate::store::Scan;
use crate::store::error::Error;

/// Only `KEYS` has a place in the order.
pub(super) fn needs(name: &str) -> Needs {
    if name == "keys" { Needs::Order } else { Needs::RepliesAndCluster }
}

pub(super) fn submit(
    call: &mut Call<'_>,
    arguments: Arguments<'_>,
    _: &mut Writer<'_>,
) -> Result<(), Error> {
    let Some(Run::Either(op, _)) = call.commands.find(&arguments[0]).map(|it| it.run) else {
        unreachable!("it is the handler of an op's command");
    };
    let room = &mut Room::default();
    call.encode(op, arguments, room)?;
    let (scan, _) = Scan::decode(&room.bytes).expect("that is what the command becomes");
    let (access, shards) = match scan {
        _ if call.session.identity.read_only => (Access::LocalScan, &[scan.first_shard()][..]),
        Scan::Keys { .. } => (Access::ScanAtOnce, &[][..]),
        _ => (Access::Scan, &[scan.first_shard()][..]),
    };
    call.submit(access, shards, &room.bytes);
    Ok(())
}
