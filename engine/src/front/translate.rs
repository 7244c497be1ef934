//! From a Redis command to a request, for a caller that has no session.

use kcensus_codec::resp::Words;

use super::call::Run;
use super::commands;
use super::route::Route;
use crate::ShardId;
use crate::protocol::{Access, MAX_COMMAND_BYTES};
use crate::store::Stamp;
use crate::store::error::Error;
use crate::store::syntax::Syntax;

/// A request, but for its ticket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Translated {
    pub access: Access,
    pub shards: Vec<ShardId>,
    pub bytes: Vec<u8>,
}

/// Translates a command on keys. Its reply will be in RESP2.
pub fn translate(
    words: &[impl AsRef<[u8]>],
    shard_seed: u64,
    unix_ms: u64,
) -> Result<Translated, String> {
    translate_stamped(words, shard_seed, Stamp { now_ms: unix_ms, ..Stamp::default() })
}

pub(crate) fn translate_stamped(
    words: &[impl AsRef<[u8]>],
    shard_seed: u64,
    stamp: Stamp,
) -> Result<Translated, String> {
    let unix_ms = stamp.now_ms;
    let mut copies = Words::default();
    let arguments = copies.collect(words.iter().map(AsRef::as_ref));
    let command = arguments.get(0).and_then(|name| commands::all().find(name));
    let command = command.ok_or("ERR unknown command")?;
    let (Run::Op(op) | Run::Watch(op)) = command.run else {
        return Err("ERR the command names no key".into());
    };
    let (spec, room, mut bytes) = (&command.spec, &mut Vec::new(), Vec::new());
    let syntax =
        Syntax { arguments, now_ms: unix_ms, seed: unix_ms, receivers: 0, is_full: false, room };
    let logged = match spec.takes(arguments.len()) {
        true => op.log(syntax, stamp, &mut bytes),
        false => Err(Error::Arity),
    };
    let mut route = Route::default();
    let routed = logged.and_then(|()| route.add(spec.keys, (arguments, &bytes), shard_seed));
    routed.map_err(|error| error.text(spec.name).into_owned())?;
    let shards = route.finish(shard_seed, &mut bytes).to_vec();
    if bytes.len() > MAX_COMMAND_BYTES {
        return Err("ERR the command is too large".into());
    }
    Ok(Translated { access: spec.class.access(), shards, bytes })
}
