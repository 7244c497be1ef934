//! The changes that need everything to be lent, and those that can be undone.

use super::database::Database;
use super::editor::Editor;
use super::entry::Entry;
use super::holdings;
use super::ledger::Ledger;
use super::owned::Owned;
use super::scope::ScopeMut;
use crate::ShardId;
use crate::store::error::{MALFORMED, Refusal};

/// All of the hidden database is on one shard, so that a flush can find it.
pub(crate) const HIDDEN_SHARD: ShardId = ShardId::new(0);

/// Up to this many, keys are flushed one by one, which disturbs no `WATCH` or backup of other keys.
const FLUSHED_SINGLY: u64 = 10_000;

/// The effort of storing a hidden entry again, besides its bytes.
const HIDDEN_ENTRY_BYTES: usize = 1024;

/// A point that a command's changes can be taken back to. It must end in [`Editor::keep`] or
/// [`Editor::undo`], the latest first.
#[must_use]
pub(in crate::store) struct Mark {
    shards: holdings::Mark,
    ledger: Ledger,
    events: usize,
}

impl Editor<'_> {
    /// Whether the command has wanted a shard that is out of reach. All that it does will be undone,
    /// and it will be run again with everything lent, so it may as well stop.
    pub fn has_strayed(&self) -> bool {
        matches!(&self.scope, ScopeMut::Roaming(holdings, _) if holdings.has_strayed())
    }

    /// What a command that roams has copied or compared so far, unseen in its reply and its growth.
    pub fn effort_bytes(&self) -> usize {
        let ScopeMut::Roaming(holdings, _) = &self.scope else { return 0 };
        holdings.effort_bytes()
    }

    /// Only a command whose keys are `Keys::ROAMING` can have one.
    pub fn mark(&mut self) -> Result<Mark, Refusal> {
        let ScopeMut::Roaming(holdings, _) = &mut self.scope else { return Err(MALFORMED) };
        let (ledger, events) = (self.store.ledger.clone(), self.store.audience.mark());
        Ok(Mark { shards: holdings.mark(), ledger, events })
    }

    pub fn keep(&mut self, _: Mark) {
        if let ScopeMut::Roaming(holdings, _) = &mut self.scope {
            holdings.keep();
        }
    }

    pub fn undo(&mut self, mark: Mark) {
        if let ScopeMut::Roaming(holdings, _) = &mut self.scope {
            holdings.undo(mark.shards);
            self.store.ledger = mark.ledger;
            self.store.audience.undo(mark.events);
        }
    }

    /// The time for a script, which never runs backward on a shard whatever the order of the stamps.
    pub fn read_clock(&mut self) -> u64 {
        let ScopeMut::Roaming(holdings, _) = &mut self.scope else { return self.now_ms };
        holdings.read_clock(self.now_ms, &mut self.store.scratch)
    }

    /// Sets a string of the hidden database, or with `None` removes it.
    pub fn set_hidden(&mut self, name: &[u8], value: Option<&[u8]>) -> Result<(), Refusal> {
        let (shard, version) = self.scope.any_shard(self.store, HIDDEN_SHARD).ok_or(MALFORMED)?;
        let name = Database::HIDDEN.name(name);
        self.store.remove(shard, name, version);
        if let Some(value) = value {
            self.store.put(shard, name, Owned::copy(&Entry::string(name, value, version)));
        }
        Ok(())
    }

    /// Removes every key of every database but the hidden one.
    pub fn clear(&mut self) -> Result<(), Refusal> {
        self.view().everything(0)?;
        if let ScopeMut::Roaming(holdings, _) = &mut self.scope {
            holdings.clear();
            for (name, value) in &self.store.ledger.hidden {
                holdings.exert(HIDDEN_ENTRY_BYTES + name.len() + value.len());
            }
        }
        self.store.audience.note_upheaval();
        let hidden = std::mem::take(&mut self.store.ledger).hidden;
        hidden.iter().try_for_each(|(name, value)| self.set_hidden(name, Some(value)))
    }

    /// Removes every key of the current database.
    pub fn clear_database(&mut self) -> Result<(), Refusal> {
        // The counts are the same on every replica only once everything is lent.
        self.view().everything(0)?;
        let (database, ledger) = (self.database, &self.store.ledger);
        let keys = ledger.counts(database).keys;
        if keys > FLUSHED_SINGLY && keys == ledger.totals().keys {
            return self.clear();
        }
        self.store.audience.note_upheaval();
        for id in self.shards_with(&[database])? {
            let (shard, version) = self.scope.any_shard(self.store, id).ok_or(MALFORMED)?;
            for key in shard.keys(database) {
                self.store.remove(shard, database.name(&key), version);
            }
        }
        Ok(())
    }

    /// Gives each of two databases the other's keys.
    pub fn swap_databases(&mut self, one: Database, other: Database) -> Result<(), Refusal> {
        self.store.audience.note_upheaval();
        for id in self.shards_with(&[one, other])? {
            let (shard, version) = self.scope.any_shard(self.store, id).ok_or(MALFORMED)?;
            let mut moved = Vec::new();
            for (from, to) in [(one, other), (other, one)] {
                for key in shard.keys(from) {
                    let owned = self.store.take(shard, from.name(&key));
                    moved.extend(owned.map(|owned| (to, key, owned)));
                }
            }
            shard.note_removal(version, &mut self.store.scratch);
            for (to, key, owned) in moved {
                self.store.put(shard, to.name(&key), Owned { version, ..owned });
            }
        }
        Ok(())
    }

    fn shards_with(&self, databases: &[Database]) -> Result<Vec<ShardId>, Refusal> {
        let keys = databases.iter().map(|it| self.store.ledger.counts(*it).keys).sum();
        let shards = self.view().everything(keys)?.iter_from(ShardId::default());
        let wanted = shards.take_while(|_| keys > 0);
        Ok(wanted
            .filter(|it| databases.iter().any(|own| it.1.has_any(*own)))
            .map(|it| it.0)
            .collect())
    }
}
