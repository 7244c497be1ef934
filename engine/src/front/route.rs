//! Which shard a command goes to.

use kcensus_codec::resp::Arguments;

use crate::ShardId;
use crate::store::error::{Error, KEY_TOO_LARGE};
use crate::store::{Keys, MAX_KEY_BYTES, Spec, shard_of};

pub(super) const CROSS_SHARD: Error = Error::Refused(
    "CROSSSLOT Keys in request don't hash to the same slot; give them the same {tag}",
);

/// Checks a command's keys, and returns the shard that they are all in.
#[inline]
pub(super) fn route(spec: &Spec, arguments: Arguments<'_>, seed: u64) -> Result<ShardId, Error> {
    let shard = |key: &[u8]| match key.len() {
        ..=MAX_KEY_BYTES => Ok(shard_of(seed, key)),
        _ => Err(Error::Refused(KEY_TOO_LARGE)),
    };
    let first = shard(&arguments[spec.keys.first.into()])?;
    let mut same = true;
    if spec.keys != Keys::ONE {
        for key in spec.keys.of(arguments).skip(1) {
            same &= shard(key)? == first;
        }
    }
    if same { Ok(first) } else { Err(CROSS_SHARD) }
}
