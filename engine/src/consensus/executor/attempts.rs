//! When an attempt runs. It names a slot on each of its shards, and runs once it is next in all of them. If
//! any of those slots is decided without it, it is *void*, and every replica passes over it.
//!
//! Its commands are in one of the slots, its *home*. The others hold only a share, which is passed when the
//! attempt runs or is gone from its home.

use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::{Command, Origin, Part, Place, Value};

use super::{Executor, Owners, preserve};
use crate::consensus::bundles::Kind;
use crate::consensus::probe::{Branch, Bug};
use crate::consensus::requests::Source;
use crate::{ShardId, StateMachine};

/// Where an origin's part is in one slot.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Next {
        is_alone: bool,
    },
    Later,
    /// The slot was decided without it, or it has been passed.
    Gone,
}

/// The places that an attempt has been found next in. It stays so, as it is what they wait for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Checked {
    bytes: usize,
    shares_slot: bool,
}

impl<M: StateMachine> Executor<M> {
    /// Runs or passes over the shard's next part, unless that has to wait.
    #[inline]
    pub(super) fn run_part(&mut self, o: &mut Owners<'_, M::Shard>, id: ShardId) {
        let (_, Some(at)) = o.head(id) else { return };
        let bundle = &o.cx.bundles[at.bundle];
        let (payload, is_fast) =
            (bundle.payload.clone(), matches!(bundle.kind, Some(Kind::Fast { .. })));
        let value = Value::read(o.cx.bundles.entry(at).value_in(&payload));
        let (part, is_alone) = next_part(value, o.cx.shards.done(id));
        let mut chain = None;
        match part {
            Some(Part::Attempt { origin, stream, follows, places, commands }) => {
                let standing = match follows && !self.may_follow(o, id, origin) {
                    true => Standing::Gone,
                    false => self.check_places(o, id, origin, places),
                };
                match standing {
                    Standing::Later => return o.cx.probe.hit(Branch::AttemptWaited),
                    Standing::Gone => o.cx.probe.hit(Branch::AttemptVoid),
                    Standing::Next { is_alone: is_alone_elsewhere } => {
                        let source = Source { origin, stream, is_fast };
                        let is_whole = self.run_attempt(o, source, places, commands);
                        let is_alone = is_alone && is_alone_elsewhere
                            || o.cx.settings.has(Bug::FollowSharedSlot);
                        let is_whole = is_whole || o.cx.settings.has(Bug::FollowStray);
                        chain = (is_whole && is_alone).then_some(origin.boot);
                    }
                }
            }
            Some(Part::Share { origin, home }) if standing(o, origin, home) != Standing::Gone => {
                return self.wait(o, id, (ShardId::from_wire(home.shard), home.slot));
            }
            Some(_) => {}
            None => self.run_format_1(o, id, value),
        }
        match chain {
            _ if !id.is_lane() => {}
            Some(boot) => _ = self.chains.insert(id, boot),
            None => _ = self.chains.remove(&id),
        }
        self.pass_part(o, id);
    }

    /// A follower may have taken a slot behind its predecessor's. If another origin shared that slot, each
    /// could end up waiting for the other.
    fn may_follow(&self, o: &Owners<'_, M::Shard>, lane: ShardId, origin: Origin) -> bool {
        let is_its = |boot: &_| *boot == origin.boot || o.cx.settings.has(Bug::FollowOtherBoot);
        self.chains.get(&lane).is_some_and(is_its) || o.cx.settings.has(Bug::FollowVoidAttempt)
    }

    /// How the attempt at the head of `home` stands in all its other places together.
    #[inline]
    fn check_places(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        home: ShardId,
        origin: Origin,
        places: List<'_, Place>,
    ) -> Standing {
        let known = if self.checked.is_empty() { None } else { self.checked.remove(&home) };
        let mut checked = known.unwrap_or_default();
        let mut rest = places.bytes().get(checked.bytes..).unwrap_or_default();
        while let Some(place) = Place::take(&mut rest) {
            match standing(o, origin, place) {
                Standing::Next { is_alone } => checked.shares_slot |= !is_alone,
                Standing::Gone if o.cx.settings.has(Bug::RunWithoutEverySlot) => {}
                Standing::Gone => return Standing::Gone,
                Standing::Later => {
                    self.checked.insert(home, checked);
                    self.wait(o, home, (ShardId::from_wire(place.shard), place.slot));
                    return Standing::Later;
                }
            }
            checked.bytes = places.bytes().len() - rest.len();
        }
        Standing::Next { is_alone: !checked.shares_slot }
    }

    /// Returns whether all its commands ran. Those behind one that strays do not.
    #[inline]
    fn run_attempt(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        source: Source,
        places: List<'_, Place>,
        commands: List<'_, Command<'_>>,
    ) -> bool {
        let mut is_whole = true;
        for command in commands.iter().filter(|command| !command.needs_everything()) {
            if !self.apply(o.cx, command) {
                o.requests.on_strayed(o.cx, source);
                is_whole = false;
                break;
            }
            o.requests.on_result(o.cx, source, command, &self.reply);
        }
        for place in places.iter() {
            if !o.cx.settings.has(Bug::RunWithoutEverySlot)
                || standing(o, source.origin, place) != Standing::Gone
            {
                self.pass_part(o, ShardId::from_wire(place.shard));
            }
        }
        is_whole
    }

    /// Nobody waits for these: their origins ran an earlier release.
    fn run_format_1(&mut self, o: &mut Owners<'_, M::Shard>, id: ShardId, value: Value<'_>) {
        for command in value.format_1_parts.iter().flat_map(|part| part.commands.iter()) {
            preserve(&self.machine, o.cx, id, command.len());
            self.reply.clear();
            match id {
                ShardId::CONTROL => self.configure(o.cx, command),
                _ => {
                    let state = &mut o.cx.shards.entry(id).state;
                    self.machine.apply_format_1(state, command, &mut self.reply);
                }
            }
        }
    }

    /// Moves the shard's log past its next part, and past the slot if that was the last.
    #[inline]
    fn pass_part(&mut self, o: &mut Owners<'_, M::Shard>, id: ShardId) {
        let (slot, Some(at)) = o.head(id) else { return };
        let Value { then, parts, .. } = Value::read(o.cx.bundles.value(at));
        let mut rest = parts.bytes().get(o.cx.shards.done(id) as usize..).unwrap_or_default();
        if Part::take(&mut rest).is_some() && !rest.is_empty() {
            let done = (parts.bytes().len() - rest.len()) as u32;
            return self.move_log(o, id, (slot, done), false);
        }
        let next = then.after(slot).max(slot.successor());
        self.move_log(o, id, (next, 0), false);
        self.sample(o.cx, id, next);
    }
}

/// The part after the first `done` bytes, and whether it is the value's only one.
#[inline]
fn next_part(value: Value<'_>, done: u32) -> (Option<Part<'_>>, bool) {
    let mut rest = value.parts.bytes().get(done as usize..).unwrap_or_default();
    (Part::take(&mut rest), done == 0 && rest.is_empty())
}

#[inline]
fn standing(o: &Owners<'_, impl Default>, origin: Origin, place: Place) -> Standing {
    let id = ShardId::from_wire(place.shard);
    let at = match o.head(id) {
        (next, _) if next > place.slot => return Standing::Gone,
        (next, Some(at)) if next == place.slot => at,
        _ => return Standing::Later,
    };
    let (value, done) = (Value::read(o.cx.bundles.value(at)), o.cx.shards.done(id));
    let is_its = |part: Part<'_>| part.proposer() == Some(origin);
    let rest = || List::new(value.parts.bytes().get(done as usize..).unwrap_or_default());
    match next_part(value, done) {
        (Some(part), is_alone) if is_its(part) => Standing::Next { is_alone },
        _ if rest().iter().any(is_its) => Standing::Later,
        _ => Standing::Gone,
    }
}
