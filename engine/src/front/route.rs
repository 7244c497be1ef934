//! Which shards a command goes to.

use kcensus_codec::resp::Arguments;

use crate::ShardId;
use crate::store::error::{Error, KEY_TOO_LARGE};
use crate::store::{Keys, MAX_KEY_BYTES, Operand, for_each_key, shard_of};

/// The shards of one request, as they are gathered.
#[derive(Default)]
pub(super) struct Route(Vec<ShardId>);

impl Route {
    #[inline]
    pub fn clear(&mut self) {
        self.0.clear();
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
            Keys::MOVABLE => {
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
        self.0.push(shard_of(seed, key));
        Ok(())
    }

    /// Gives the shards as a request names them. If they are several, the logged `command` gets the
    /// seed, by which the store tells them apart.
    #[inline]
    pub fn finish(&mut self, seed: u64, command: &mut Vec<u8>) -> &[ShardId] {
        if self.0.len() > 1 {
            self.0.sort_unstable();
            self.0.dedup();
        }
        if self.0.len() > 1 {
            seed.write(command);
        }
        &self.0
    }
}
