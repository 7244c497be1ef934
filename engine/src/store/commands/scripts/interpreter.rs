//! The thread's sandbox, and the programs that it has compiled. Only speed depends on which those are.

use std::cell::RefCell;
use std::collections::BTreeMap;

use kcensus_lua::{Image, Run, Sandbox, Stop};

use super::Failure;
use super::api;
use super::calls::Room;
use crate::store::state::Tab;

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
    build_steps: u64,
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

    /// Builds a program afresh and keeps it.
    pub fn compile(
        &mut self,
        program: (&[u8], &[u8]),
        tab: &mut Tab,
        build: Build<'_>,
    ) -> Result<(), Failure> {
        self.compile_within(steps_after(tab.steps), program, tab, build)
    }

    fn compile_within(
        &mut self,
        steps: u64,
        (name, source): (&[u8], &[u8]),
        tab: &mut Tab,
        build: Build<'_>,
    ) -> Result<(), Failure> {
        let mut run = self.sandbox.start(&self.base, steps, 0);
        let image = build(&mut run).and_then(|()| run.image(MAX_IMAGE_BYTES).map_err(stopped));
        let build_steps = steps - run.lua().steps_left();
        drop(run);
        tab.steps += build_steps;
        let image = image?;
        (self.uses, tab.uses) = (self.uses + 1, tab.uses + 1);
        let compiled = Compiled { source: source.into(), image, build_steps, last_use: self.uses };
        tab.program_bytes += compiled.bytes();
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

    /// Starts a program that has been built before, if not on this thread.
    ///
    /// Replicas differ in what they have kept, so a command pays for building it either way. It does not
    /// pay again while all its programs fit in the cache, since then no replica has evicted one of them.
    pub fn start(
        &mut self,
        (name, source): (&[u8], &[u8]),
        tab: &mut Tab,
        seed: u64,
        build: Build<'_>,
    ) -> Result<(Run<'_>, &mut Room), Failure> {
        if let Some(kept) = self.cache.get_mut(name).filter(|it| *it.source == *source) {
            let is_paid = self.uses - kept.last_use < tab.uses && tab.program_bytes <= CACHE_BYTES;
            if !is_paid {
                tab.steps += kept.build_steps;
                tab.program_bytes += kept.bytes();
            }
            (self.uses, tab.uses) = (self.uses + 1, tab.uses + 1);
            kept.last_use = self.uses;
        } else {
            self.compile_within(SCRIPT_STEPS, (name, source), tab, build)?;
        }
        let image = &self.cache[name].image;
        Ok((self.sandbox.start(image, steps_after(tab.steps), seed), &mut self.room))
    }
}

/// What a script may spend, once its command has spent this much.
pub(super) fn steps_after(spent_steps: u64) -> u64 {
    SCRIPT_STEPS.min(COMMAND_STEPS.saturating_sub(spent_steps))
}

#[cfg(test)]
mod tests {
    use super::super::stored;
    use super::*;

    /// What one command pays to start these scripts, and how many of them are built.
    fn start_all(interpreter: &mut Interpreter, sources: &[&str]) -> (u64, usize) {
        let (mut tab, mut builds) = (Tab::default(), 0);
        for source in sources.iter().map(|source| source.as_bytes()) {
            let build = &mut |run: &mut Run<'_>| {
                builds += 1;
                stored::build(run, source)
            };
            interpreter.start((source, source), &mut tab, 0, build).map(drop).unwrap();
        }
        (tab.steps, builds)
    }

    #[test]
    fn a_command_pays_once_for_a_program_whether_or_not_it_is_kept() {
        let (one, other) = ("return 2", "return 3, 4");
        Interpreter::with(|it| {
            let (steps, builds) = start_all(it, &[one, other]);
            assert!(steps > 0 && builds == 2);
            assert_eq!(start_all(it, &[other, one, other, one]), (steps, 0));
            it.evict(one.as_bytes());
            assert_eq!(start_all(it, &[one, other, one]), (steps, 1));
        });
    }

    #[test]
    fn a_command_whose_programs_outgrow_the_cache_pays_at_each_start() {
        let source = &b"return 1"[..];
        let mut tab = Tab { program_bytes: CACHE_BYTES, ..Tab::default() };
        let paid = [(); 3].map(|()| {
            let build = &mut |run: &mut Run<'_>| stored::build(run, source);
            Interpreter::with(|it| it.start((source, source), &mut tab, 0, build).map(drop))
                .unwrap();
            tab.steps
        });
        assert!(paid[0] > 0 && paid == [1, 2, 3].map(|starts| starts * paid[0]));
    }
}
