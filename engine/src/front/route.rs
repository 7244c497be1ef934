//! Which shards a command goes to.

use kcensus_codec::resp::Arguments;

use crate::ShardId;
use crate::store::error::{Error, KEY_TOO_LARGE};
use crate::store::{Keys, MAX_KEY_BYTES, Operand, for_each_key, let_roam, shard_of};

/// The shards of one request, as they are gathered.
#[derive(Default)]
pub(super) struct Route {
    shards: Vec<ShardId>,
    /// Whether it may touch others too.
    roams: bool,
}

impl Route {
    #[inline]
    pub fn clear(&mut self) {
        self.shards.clear();
        self.roams = false;
    }

    /// Checks the keys of a command that was logged as `op`, and adds their shards.
    #[inline]
    pub fn add(
        &mut self,
        keys: Keys,
        (arguments, op): (Arguments<'_>, &[u8]),
        seed: u64,
    ) -> Result<(), Error> {
        match keys {
            Keys::ONE => self.add_key(&arguments[1], seed),
            Keys::MOVABLE | Keys::ROAMING => {
                self.roams |= keys == Keys::ROAMING;
                let mut outcome = Ok(());
                for_each_key(op, |key| {
                    self.add_key(key, seed).unwrap_or_else(|error| outcome = Err(error))
                });
                outcome
            }
            _ => keys.of(arguments).try_for_each(|key| self.add_key(key, seed)),
        }
    }

    #[inline]
    pub fn add_key(&mut self, key: &[u8], seed: u64) -> Result<(), Error> {
        if key.len() > MAX_KEY_BYTES {
            return Err(Error::Refused(KEY_TOO_LARGE));
        }
        self.shards.push(shard_of(seed, key));
        Ok(())
    }

    /// Gives the shards as a request names them. If they are several, the logged `command` gets the
    /// seed, by which the store tells them apart.
    #[inline]
    pub fn finish(&mut self, seed: u64, command: &mut Vec<u8>) -> &[ShardId] {
        if self.shards.len() > 1 {
            self.shards.sort_unstable();
            self.shards.dedup();
        }
        if self.shards.len() > 1 || self.roams {
            seed.write(command);
        }
        if self.roams {
            let_roam(command, &mut self.shards);
        }
        &self.shards
    }
}
