//! The thread's sandbox, and the programs that it has compiled. Only speed depends on which those are.

use std::cell::RefCell;
use std::collections::BTreeMap;

use kcensus_lua::{Image, Run, Sandbox, Stop};

use super::Failure;
use super::api;
use super::calls::Room;

/// What a script may spend, and compiling one or loading a library too. Lua takes a few tenths
/// of a second over it.
pub(super) const SCRIPT_STEPS: u64 = 100_000_000;
/// The same for all of a transaction's together.
pub(super) const COMMAND_STEPS: u64 = 4 * SCRIPT_STEPS;

const MAX_IMAGE_BYTES: usize = 32 << 20;
const CACHE_BYTES: usize = 64 << 20;

pub(super) fn stopped(stop: Stop) -> Failure {
    Failure::Borrowed(match stop {
        Stop::Steps => "ERR the script did too much work, so it was stopped and had no effect",
        Stop::Memory => "ERR the script used too much memory, so it was stopped and had no effect",
        // It will run again, and nobody sees this.
        Stop::Host => "ERR the script needs keys that it did not name",
    })
}

/// Leaves a program's entry on the stack of a run that has just the libraries.
pub(super) type Build<'b> = &'b mut dyn FnMut(&mut Run<'_>) -> Result<(), Failure>;

pub(super) struct Interpreter {
    sandbox: Sandbox,
    /// With the libraries and no program.
    base: Image,
    /// By the name of the program's hidden entry.
    cache: BTreeMap<Box<[u8]>, Compiled>,
    cached_bytes: usize,
    uses: u64,
    room: Room,
}

struct Compiled {
    /// A thread may serve several stores, in which one name stands for different programs.
    source: Box<[u8]>,
    image: Image,
    last_use: u64,
}

impl Compiled {
    fn bytes(&self) -> usize {
        self.source.len() + self.image.bytes()
    }
}

impl Interpreter {
    pub fn with<R>(act: impl FnOnce(&mut Self) -> R) -> R {
        thread_local!(static OWN: RefCell<Interpreter> = RefCell::new(Interpreter::new()));
        OWN.with_borrow_mut(act)
    }

    fn new() -> Self {
        let mut sandbox = Sandbox::open().expect("the system grants no memory for scripts");
        let base = sandbox.start_new(SCRIPT_STEPS).and_then(|mut run| {
            api::open(run.lua())?;
            run.image(MAX_IMAGE_BYTES)
        });
        let base = base.expect("the libraries are small");
        Self {
            sandbox,
            base,
            cache: BTreeMap::new(),
            cached_bytes: 0,
            uses: 0,
            room: Room::default(),
        }
    }

    /// Builds a program afresh and keeps it. Adds what that took to `spent_steps`.
    pub fn compile(
        &mut self,
        (name, source): (&[u8], &[u8]),
        spent_steps: &mut u64,
        build: Build<'_>,
    ) -> Result<(), Failure> {
        let steps = steps_after(*spent_steps);
        let mut run = self.sandbox.start(&self.base, steps, 0);
        let image = build(&mut run).and_then(|()| run.image(MAX_IMAGE_BYTES).map_err(stopped));
        *spent_steps += steps - run.lua().steps_left();
        drop(run);
        let compiled = Compiled { source: source.into(), image: image?, last_use: self.uses };
        self.evict(name);
        self.cached_bytes += compiled.bytes();
        while self.cached_bytes > CACHE_BYTES
            && let Some((oldest, _)) = self.cache.iter().min_by_key(|it| it.1.last_use)
        {
            self.evict(&oldest.clone());
        }
        self.cache.insert(name.into(), compiled);
        Ok(())
    }

    fn evict(&mut self, name: &[u8]) {
        self.cached_bytes -= self.cache.remove(name).map_or(0, |it| it.bytes());
    }

    /// Starts a program that has been built before, if not on this thread. To build it again is free.
    pub fn start(
        &mut self,
        (name, source): (&[u8], &[u8]),
        (steps, seed): (u64, u64),
        build: Build<'_>,
    ) -> Result<(Run<'_>, &mut Room), Failure> {
        if self.cache.get(name).is_none_or(|it| *it.source != *source) {
            self.compile((name, source), &mut 0, build)?;
        }
        let compiled = self.cache.get_mut(name).expect("it was just compiled");
        self.uses += 1;
        compiled.last_use = self.uses;
        Ok((self.sandbox.start(&compiled.image, steps, seed), &mut self.room))
    }
}

/// What a script may spend, once its command has spent this much.
pub(super) fn steps_after(spent_steps: u64) -> u64 {
    SCRIPT_STEPS.min(COMMAND_STEPS.saturating_sub(spent_steps))
}
