//! What can go wrong with a [`SimulatedDisk`].

use std::io;

use kcensus_codec::sector::SECTOR_BYTES;
use rand::Rng;
use rand::seq::IteratorRandom;

use super::names::Names;
use super::{SimulatedDisk, State};

/// Interrupts one change to the disk, which is left partly done. A correct log loses nothing to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The process dies: every later change fails too, until a restart.
    Crash,
    /// `ENOSPC`, once.
    Full,
    /// `EIO`, once. A second try would report success.
    InputOutput,
}

/// Damage to a file at rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    FlipBit,
    ZeroSector,
    Truncate,
    Delete,
}

impl Fault {
    pub const ALL: [Self; 3] = [Self::Crash, Self::Full, Self::InputOutput];
}

impl Harm {
    pub const ALL: [Self; 4] = [Self::FlipBit, Self::ZeroSector, Self::Truncate, Self::Delete];
}

impl SimulatedDisk {
    /// Lets `changes` more changes succeed, and interrupts the next. Most groups take one change.
    pub fn arm(&self, fault: Fault, changes: u64) {
        self.0.borrow_mut().armed = Some((fault, changes));
    }

    /// Readies the disk for a new process on a machine that stayed up, and disarms it.
    pub fn restart(&self) {
        let state = &mut *self.0.borrow_mut();
        (state.armed, state.dead) = (None, false);
    }

    /// [`Self::restart`], after losing any of the changes of names that were not synced.
    pub fn power_cut(&self) {
        self.restart();
        let State { names, random, .. } = &mut *self.0.borrow_mut();
        names.settle(|| random.random());
    }

    /// Replaces the disk with an empty one.
    pub fn wipe(&self) {
        self.restart();
        let state = &mut *self.0.borrow_mut();
        (state.names, state.harmed) = (Names::default(), false);
    }

    /// Damages a random place of a random file.
    pub fn harm(&self, harm: Harm) {
        let place = {
            let State { names, random, .. } = &mut *self.0.borrow_mut();
            let files = names.files().filter(|(_, file)| !file.borrow().is_empty());
            let chosen = files.choose(random);
            chosen.map(|(name, file)| (name.clone(), random.random_range(0..file.borrow().len())))
        };
        if let Some((name, offset)) = place {
            self.harm_at(harm, &name, offset);
        }
    }

    /// Whether the disk was damaged since it was last wiped. If so, any later start may be refused,
    /// and the node's log may be gone, as after a wipe. If not, neither may happen.
    pub fn is_harmed(&self) -> bool {
        self.0.borrow().harmed
    }

    pub(super) fn harm_at(&self, harm: Harm, name: &str, offset: usize) {
        let state = &mut *self.0.borrow_mut();
        let Ok(file) = state.names.file(name) else { return };
        let file = &mut *file.borrow_mut();
        state.harmed = true;
        match harm {
            Harm::FlipBit => file[offset] ^= 1 << state.random.random_range(0..8),
            Harm::ZeroSector => {
                let sector = file.chunks_mut(SECTOR_BYTES).nth(offset / SECTOR_BYTES);
                sector.unwrap_or_default().fill(0);
            }
            Harm::Truncate => file.truncate(offset),
            Harm::Delete => {
                state.names.rename(name, None).expect("the file was just found");
                state.names.settle(|| true);
            }
        }
    }
}

impl State {
    /// Fails if the change cannot start, and holds an error if it is interrupted.
    pub(super) fn next_change(&mut self) -> io::Result<io::Result<()>> {
        let died = || io::Error::other("the process died");
        if self.dead {
            return Err(died());
        }
        let Some((fault, changes)) = self.armed else { return Ok(Ok(())) };
        self.armed = changes.checked_sub(1).map(|changes| (fault, changes));
        if self.armed.is_some() {
            return Ok(Ok(()));
        }
        self.dead = fault == Fault::Crash;
        Ok(Err(match fault {
            Fault::Crash => died(),
            Fault::Full => rustix::io::Errno::NOSPC.into(),
            Fault::InputOutput => rustix::io::Errno::IO.into(),
        }))
    }
}
