//! Which shard a command goes to.

use kcensus_codec::resp::Arguments;

use crate::ShardId;
use crate::store::error::{Error, KEY_TOO_LARGE};
use crate::store::{MAX_KEY_BYTES, Spec, shard_of};

pub(super) const CROSS_SHARD: Error = Error::Refused(
    "CROSSSLOT Keys in request don't hash to the same slot; give them the same {tag}",
);

/// Checks a command's keys, and returns the shard that they are all in.
#[inline]
pub(super) fn route(spec: &Spec, arguments: Arguments<'_>, seed: u64) -> Result<ShardId, Error> {
    let (mut first, mut same) = (None, true);
    for key in spec.keys.of(arguments) {
        if key.len() > MAX_KEY_BYTES {
            return Err(Error::Refused(KEY_TOO_LARGE));
        }
        if same {
            let shard = shard_of(seed, key);
            same = *first.get_or_insert(shard) == shard;
        }
    }
    first.filter(|_| same).ok_or(CROSS_SHARD)
}
