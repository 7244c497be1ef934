//! The only place where commands are applied: each shard's decided slots, in the order of its log. It
//! also turns shards into bytes and back, for checkpoints and for peers.
//!
//! A saved shard carries its own slot counter, so shards need not be saved at one instant, and one that
//! is out of date is simply passed over.

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::record::Saved;
use kcensus_codec::value::{CONTROL_SHARD, Part, SavedShard, Shard, Then, Value};

use super::acceptor::Acceptor;
use super::bundles::{EntryRef, Kind};
use super::configuration::Configurations;
use super::context::Context;
use super::policy;
use super::probe::Bug;
use super::requests::{Move, Requests};
use super::settings::Settings;
use crate::protocol::{FrameError, NodeId};
use crate::{ShardId, StateMachine};

/// The number after the last shard's.
pub const SHARDS_END: u32 = CONTROL_SHARD + 1;

/// What other owners must hear of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// The shard's log is in another term, or was copied. `opening` is what the last applied value asked
    /// for, and `None` after a copy.
    TermReached { shard: ShardId, next: Slot, opening: Option<Then> },
    /// A shard's digest at one of the slots at which all replicas take it.
    Sample(ShardId, Slot, u64),
}

#[derive(Clone, Debug)]
pub struct Executor<M> {
    machine: M,
    /// The control shard's state.
    configurations: Configurations,
    events: Vec<Event>,
    reply: Vec<u8>,
}

impl<M: StateMachine> Executor<M> {
    pub fn new(settings: &Settings, machine: M) -> Self {
        Self {
            machine,
            configurations: Configurations::new(settings),
            events: Vec::new(),
            reply: Vec::new(),
        }
    }

    pub fn machine(&self) -> &M {
        &self.machine
    }

    pub fn configurations(&self) -> &Configurations {
        &self.configurations
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// Marks an entry as its slot's decision, and applies the shard's slots up to the first undecided one.
    #[inline]
    pub fn on_decided(
        &mut self,
        cx: &mut Context<M::Shard>,
        acceptor: &mut Acceptor,
        requests: &mut Requests,
        at: EntryRef,
    ) {
        let entry = *cx.bundles.entry(at);
        if entry.is_open {
            acceptor.learn(cx.shards.work(entry.shard), entry.slot, at);
            self.run(cx, acceptor, requests, entry.shard);
        }
    }

    /// Applies a shard's slots from its next one, for as long as they are decided.
    #[inline]
    fn run(
        &mut self,
        cx: &mut Context<M::Shard>,
        acceptor: &mut Acceptor,
        requests: &mut Requests,
        id: ShardId,
    ) {
        loop {
            let shard = cx.shards.entry(id);
            let Some(at) = acceptor.find(shard.work, shard.next).and_then(|open| open.decided())
            else {
                return;
            };
            let is_fast = matches!(cx.bundles[at.bundle].kind, Some(Kind::Fast { .. }));
            let value = Value::read(cx.bundles.value(at));
            for Part { origin, boot, commands } in value.parts.iter() {
                let origin = (NodeId(origin), boot);
                let is_overlooked = !is_fast && cx.settings.has(Bug::ProposeLostCommandTwice);
                let is_own = origin == (cx.me, cx.boot) && !is_overlooked;
                for command in commands.iter() {
                    if id != ShardId::CONTROL {
                        self.machine.apply(&mut shard.state, command, &mut self.reply);
                    } else if !self.configurations.apply(command, &cx.settings) {
                        self.reply.extend_from_slice(b"the table changed meanwhile; try again");
                    }
                    requests.on_result(
                        (cx.now, &mut cx.outbox),
                        (id, shard.work),
                        (origin, is_own, is_fast),
                        &self.reply,
                    );
                    self.reply.clear();
                }
            }
            let moved = Move {
                shard: id,
                from: shard.next,
                next: value.then.after(shard.next),
                has_skipped: false,
            };
            if moved.from.term() != moved.next.term() {
                self.events.push(Event::TermReached {
                    shard: id,
                    next: moved.next,
                    opening: Some(value.then),
                });
            } else if moved.next.0.is_multiple_of(policy::SLOTS_PER_SAMPLE)
                && id != ShardId::CONTROL
            {
                self.events.extend(
                    M::digest(&shard.state).map(|digest| Event::Sample(id, moved.next, digest)),
                );
            }
            if !self.move_log(cx, acceptor, requests, moved) {
                return;
            }
        }
    }

    /// Releases all that was kept for the slots that the log passes. Returns whether later ones are open.
    #[inline]
    fn move_log(
        &self,
        cx: &mut Context<M::Shard>,
        acceptor: &mut Acceptor,
        requests: &mut Requests,
        moved: Move,
    ) -> bool {
        let shard = cx.shards.entry(moved.shard);
        assert!(shard.next == moved.from && moved.from < moved.next, "a log only moves forward");
        shard.next = moved.next;
        acceptor.close_applied(shard, &mut cx.bundles, cx.now);
        let work = shard.work;
        requests.on_log_moved(cx, &self.machine, work, moved);
        acceptor.open_slots().get(work).is_some()
    }

    /// Takes over, and logs, the states that are ahead of those here.
    pub fn install(
        &mut self,
        cx: &mut Context<M::Shard>,
        acceptor: &mut Acceptor,
        requests: &mut Requests,
        shards: List<'_, SavedShard<'_>>,
    ) -> Result<(), FrameError> {
        let mut installed = Vec::new();
        let result = shards.iter().try_for_each(|saved| {
            let (shard, next) = (ShardId::from_wire(saved.shard), saved.next);
            let from = cx.shards.next(shard);
            if from >= next {
                return Ok(());
            }
            let loaded = match shard {
                ShardId::CONTROL => self.configurations.load(saved.state, &cx.settings),
                _ => self.machine.load(&mut cx.shards.entry(shard).state, saved.state),
            };
            loaded.map_err(|_| FrameError::Malformed("a shard's state cannot be read"))?;
            if cx.outbox.is_durable() {
                saved.put(&mut installed);
            }
            // A shard that is still in its first term has never had a leader.
            if next.term() > Slot(0) {
                self.events.push(Event::TermReached { shard, next, opening: None });
            }
            self.move_log(cx, acceptor, requests, Move { shard, from, next, has_skipped: true });
            self.run(cx, acceptor, requests, shard);
            Ok(())
        });
        if !installed.is_empty() {
            cx.outbox.log(&Saved { shards: List::new(&installed) });
        }
        result
    }

    /// Packs one chunk of the shards in `from..to`, and says where the next chunk starts.
    pub fn save_chunk(&self, cx: &Context<M::Shard>, from: u32, to: u32) -> (Vec<u8>, u32) {
        let (mut packed, mut state) = (Vec::new(), Vec::new());
        let shards = cx.shards.walk_from(ShardId::from_wire(Shard(from)), M::prefetch);
        for (id, shard) in shards.take_while(|(id, _)| id.number() < to) {
            if packed.len() >= cx.settings.chunk_bytes {
                return (packed, id.number());
            }
            state.clear();
            match id {
                ShardId::CONTROL => self.configurations.save(&mut state),
                _ => self.machine.save(&shard.state, &mut state),
            }
            SavedShard { shard: id.wire(), next: shard.next, state: &state }.put(&mut packed);
        }
        (packed, to)
    }
}

#[cfg(test)]
mod tests {
    use kcensus_codec::ids::{Ballot, Boot};

    use super::*;
    use crate::consensus::acceptor::Vote;
    use crate::consensus::testing::*;

    struct Rig(Executor<Text>, Context<Vec<u8>>, Acceptor, Requests);

    impl Rig {
        fn new() -> Self {
            let cx = context(0);
            let (executor, requests) =
                (Executor::new(&cx.settings, Text), Requests::new(&cx.settings, false));
            Self(executor, cx, Acceptor::default(), requests)
        }

        /// Returns the shard's state afterwards.
        fn decide(&mut self, slot: Slot, then: Then, command: &str) -> &[u8] {
            let (Self(executor, cx, acceptor, requests), [mut value, mut packed]) =
                (self, Default::default());
            then.put(&mut value);
            Part {
                origin: 1,
                boot: Boot(0),
                commands: List::pack([command.as_bytes()], &mut packed),
            }
            .put(&mut value);
            let bundle = bundle(cx, 1, Kind::Learned, (slot, Ballot::NONE, &value));
            acceptor.vote(cx, bundle, Vote::Abstain, List::EMPTY);
            executor.on_decided(cx, acceptor, requests, EntryRef { bundle, index: 0 });
            &cx.shards.entry(SHARD).state
        }

        fn install(&mut self, next: Slot, state: &[u8]) -> &[u8] {
            let (Self(executor, cx, acceptor, requests), mut packed) = (self, Vec::new());
            let shards = List::pack([SavedShard { shard: SHARD.wire(), next, state }], &mut packed);
            executor.install(cx, acceptor, requests, shards).unwrap();
            &cx.shards.entry(SHARD).state
        }
    }

    #[test]
    fn slots_run_once_and_in_order_whenever_they_are_decided() {
        let mut rig = Rig::new();
        assert_eq!(rig.decide(Slot(1), Then::Stay, "b"), b"");
        assert_eq!(rig.decide(Slot(0), Then::Stay, "a"), b"ab");
        assert_eq!(rig.decide(Slot(0), Then::Stay, "a"), b"ab");
    }

    #[test]
    fn no_slot_of_a_term_runs_after_its_end() {
        let mut rig = Rig::new();
        rig.decide(Slot(1), Then::Stay, "never");
        rig.decide(Slot(0).next_term(None), Then::Stay, "b");
        assert_eq!(rig.decide(Slot(0), Then::Release, "a"), b"ab");
    }

    #[test]
    fn a_copy_replaces_only_a_state_that_is_behind_it() {
        let mut rig = Rig::new();
        rig.decide(Slot(2), Then::Stay, "c");
        assert_eq!(rig.install(Slot(2), b"ab"), b"abc");
        assert_eq!(rig.install(Slot(3), b"other"), b"abc");
    }
}
