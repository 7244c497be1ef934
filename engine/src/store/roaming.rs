//! Commands that may touch keys which they do not name, as scripts do.
//!
//! One is logged after a zero and the number of its first shard, and always has the shard seed. If it wants
//! a shard that it did not name it is undone, and the engine runs it again with everything lent.

use xxhash_rust::xxh3::xxh3_64;

use super::Store;
use super::encoding::Operand;
use super::state::{Holdings, Mode, ScopeMut, Shard};
use crate::ShardId;

/// No op has it as its head.
const PREFIX: u8 = 0;
/// Commands that name no key are spread over this many shards.
const KEYLESS_SHARDS: u64 = 1024;

/// Makes a logged command, with its seed, one that roams. It must run on some shard, even with no key.
pub(crate) fn let_roam(command: &mut Vec<u8>, shards: &mut Vec<ShardId>) {
    if shards.is_empty() {
        shards.push(ShardId::new(xxh3_64(command) % KEYLESS_SHARDS));
    }
    let length = command.len();
    command.push(PREFIX);
    u64::from(shards[0].number()).write(command);
    command.rotate_left(length);
}

#[inline]
pub(crate) fn roams(command: &[u8]) -> bool {
    command.first() == Some(&PREFIX)
}

/// The first shard of a command that roams, and the rest of its bytes.
#[inline]
pub(super) fn split(command: &[u8]) -> Option<(ShardId, &[u8])> {
    let mut rest = command.strip_prefix(&[PREFIX])?;
    Some((ShardId::new(u64::read(&mut rest)?), rest))
}

impl Store {
    /// Runs a command that roams, on the shards that it names.
    pub(super) fn roam(
        &mut self,
        shards: &mut [(ShardId, Shard)],
        command: &[u8],
        reply: &mut Vec<u8>,
    ) {
        self.run(command, reply, |store, decoded, reply| {
            let named = shards.iter_mut().map(|(id, shard)| (*id, std::mem::take(shard)));
            let mut holdings = Holdings::new(named, decoded.2);
            let mut editor =
                store.editor(ScopeMut::Roaming(&mut holdings, None), Mode::Plain, decoded.1);
            let mark = editor.mark().ok()?;
            decoded.0.apply(&mut editor, reply);
            if editor.has_strayed() {
                editor.undo(mark)
            } else {
                editor.keep(mark)
            }
            store.has_strayed = holdings.has_strayed();
            shards.iter_mut().zip(holdings.into_shards()).for_each(|(place, held)| *place = held);
            Some(())
        });
    }
}
