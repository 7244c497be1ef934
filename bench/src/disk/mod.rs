//! A seeded disk in memory, on which the real log code meets crashes and damage.

mod faults;
mod names;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::io;
use std::path::Path;
use std::rc::Rc;

use kcensus_codec::sector::SECTOR_BYTES;
use kcensus_engine::storage::Disk;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub use faults::{Fault, Harm};
use names::Names;

/// One node's data directory. A clone is another handle on it.
#[derive(Clone, Debug)]
pub struct SimulatedDisk(Rc<RefCell<State>>);

#[derive(Debug)]
struct State {
    random: ChaCha8Rng,
    names: Names,
    /// A fault, and how many changes succeed before it.
    armed: Option<(Fault, u64)>,
    /// The process has died, and changes nothing until it restarts.
    dead: bool,
    harmed: bool,
}

impl SimulatedDisk {
    pub fn new(seed: u64) -> Self {
        let random = ChaCha8Rng::seed_from_u64(seed);
        let names = Names::default();
        let state = State { random, names, armed: None, dead: false, harmed: false };
        Self(Rc::new(RefCell::new(state)))
    }

    /// Another disk that holds what this one does now, as a snapshot of its machine would.
    pub fn copy(&self) -> Self {
        let state = &mut *self.0.borrow_mut();
        let (copy, mut names) = (Self::new(state.random.random()), Names::default());
        state.names.files().for_each(|(name, file)| names.create(name, file.borrow().clone()));
        names.settle(|| true);
        copy.0.borrow_mut().names = names;
        copy
    }

    /// The size of all files.
    pub fn used_bytes(&self) -> usize {
        self.0.borrow().names.files().map(|(_, file)| file.borrow().len()).sum()
    }

    /// Runs a change of names. One that fails may have happened all the same.
    fn change_names(&self, change: impl FnOnce(&mut Names) -> io::Result<()>) -> io::Result<()> {
        let state = &mut *self.0.borrow_mut();
        let outcome = state.next_change()?;
        if outcome.is_ok() || state.random.random() {
            change(&mut state.names)?;
        }
        outcome
    }
}

impl Disk for SimulatedDisk {
    fn path(&self) -> &Path {
        Path::new("data")
    }

    fn list(&mut self) -> io::Result<Vec<String>> {
        Ok(self.0.borrow().names.files().map(|(name, _)| name.clone()).collect())
    }

    fn read(&mut self, name: &str) -> io::Result<Vec<u8>> {
        Ok(self.0.borrow().names.file(name)?.borrow().clone())
    }

    fn create(&mut self, name: &str, contents: &[u8]) -> io::Result<()> {
        let state = &mut *self.0.borrow_mut();
        let outcome = state.next_change()?;
        let written = match outcome {
            Ok(()) => contents.len(),
            Err(_) => state.random.random_range(0..=contents.len()),
        };
        state.names.create(name, contents[..written].to_vec());
        outcome
    }

    fn overwrite(&mut self, name: &str, offset: u64, sectors: &[u8]) -> io::Result<()> {
        let state = &mut *self.0.borrow_mut();
        let outcome = state.next_change()?;
        let file = state.names.file(name)?;
        let file = &mut *file.borrow_mut();
        // An interrupted write leaves any of its sectors, in no order.
        let share = match outcome {
            Ok(()) => 1.0,
            Err(_) => [0.0, 0.5, 0.9, 1.0][state.random.random_range(0..4)],
        };
        let offsets = (offset as usize..).step_by(SECTOR_BYTES);
        for (offset, sector) in offsets.zip(sectors.chunks(SECTOR_BYTES)) {
            if state.random.random_bool(share) {
                file.resize(file.len().max(offset + SECTOR_BYTES), 0);
                file[offset..][..SECTOR_BYTES].copy_from_slice(sector);
            }
        }
        outcome
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.change_names(|names| names.rename(from, Some(to)))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.change_names(|names| names.rename(name, None))
    }

    fn sync_directory(&mut self) -> io::Result<()> {
        self.change_names(|names| {
            names.settle(|| true);
            Ok(())
        })
    }
}
