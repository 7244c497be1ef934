//! Replicas compare their state as they run, to catch what no rule of the protocol can: a disk that
//! was rolled back while nobody knew, bad memory, or a bug.
//!
//! Shards that have applied the same slots hold the same state. Each replica walks its shards, and
//! tells the others a digest of each short range's slots and of its state. One that finds a majority
//! with the same slots and another state has diverged.

use std::collections::BTreeMap;

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::peer::{Digest, Digests};
use kcensus_codec::record::Diverged;
use xxhash_rust::xxh3::xxh3_64;

use super::context::Context;
use super::policy;
use super::shard_table::ShardTable;
use crate::protocol::{NodeId, Outbox, ReplicaSet, Time};
use crate::{ShardId, StateMachine};

/// A shard's next slot, and its state's digest.
pub type Summary = (ShardId, Slot, u64);

/// What is known of one range at the same slots.
#[derive(Clone, Debug, Default)]
struct Finding {
    since: Time,
    own: Option<u64>,
    is_told: bool,
    peers: BTreeMap<NodeId, u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Audit {
    cursor: ShardId,
    /// By the range, and the digest of its slots.
    findings: BTreeMap<(u32, u32, u64), Finding>,
    unsent: Vec<u8>,
    step_at: Time,
    diverged: Option<Diverged>,
}

impl Audit {
    #[inline]
    pub fn has_diverged(&self) -> bool {
        self.diverged.is_some()
    }

    pub fn replay(&mut self, diverged: Diverged) {
        self.diverged = Some(diverged);
    }

    /// A restart must not bring a replica that has diverged back into service.
    pub fn log_verdict(&self, outbox: &mut Outbox) {
        self.diverged.iter().for_each(|diverged| outbox.log(diverged));
    }

    pub fn tick<M: StateMachine>(&mut self, cx: &mut Context<M::Shard>) {
        if cx.now >= self.step_at && !self.has_diverged() {
            let interval = policy::TICKS_PER_AUDIT * cx.settings.ping_interval;
            self.step_at = cx.now + interval;
            self.findings
                .retain(|_, it| cx.now - it.since <= interval + 2 * cx.view.recovery_timeout);
            self.step(cx.now, summaries::<M>(&cx.shards, self.cursor));
        }
        if !self.unsent.is_empty() {
            cx.outbox.broadcast(cx.view.heard, &Digests { digests: List::new(&self.unsent) });
            self.unsent.clear();
        }
    }

    /// Returns whether this replica has now been found to have diverged.
    pub fn on_digests<M: StateMachine>(
        &mut self,
        cx: &mut Context<M::Shard>,
        from: NodeId,
        digests: List<'_, Digest>,
    ) -> bool {
        let shards =
            |digest: &Digest| summaries::<M>(&cx.shards, ShardId::new(digest.first.into()));
        let odd = digests
            .iter()
            .find(|it| self.hear(cx.now, (from, *it), shards(it), cx.config.quorums.voters.set));
        odd.inspect(|digest| self.give_up(digest.first, &mut cx.outbox)).is_some()
    }

    /// This replica's state is wrong, from `shard` on.
    pub fn give_up(&mut self, shard: u32, outbox: &mut Outbox) {
        self.diverged = Some(Diverged { shard });
        self.log_verdict(outbox);
    }

    /// Tells the peers of the next few ranges. `shards` are those from the cursor on.
    fn step(&mut self, now: Time, mut shards: impl Iterator<Item = Summary>) {
        for _ in 0..policy::AUDITED_RANGES_PER_STEP {
            let Some(digest) = digest_of(shards.by_ref().take(policy::AUDITED_SHARDS_PER_RANGE))
            else {
                self.cursor = ShardId::default();
                return;
            };
            self.cursor = ShardId::new(u64::from(digest.last) + 1);
            self.tell(now, digest);
        }
    }

    /// Tells the peers of a shard that is too busy for the walk to find at rest. Every replica does so
    /// at the same slots.
    pub fn sample(&mut self, now: Time, shard: Summary) {
        digest_of([shard].into_iter()).into_iter().for_each(|digest| self.tell(now, digest));
    }

    /// Takes a peer's digest. `shards` are those from its first on. Returns whether a majority of
    /// `replicas` is now known to hold another state than this one.
    fn hear(
        &mut self,
        now: Time,
        (peer, theirs): (NodeId, Digest),
        shards: impl Iterator<Item = Summary>,
        replicas: ReplicaSet,
    ) -> bool {
        let finding = self.finding(now, theirs);
        finding.peers.insert(peer, theirs.state);
        finding.own = finding.own.or_else(|| {
            let shards = shards.take_while(|(id, ..)| id.number() <= theirs.last);
            let own = digest_of(shards.take(policy::AUDITED_SHARDS_PER_RANGE))?;
            (own.slots == theirs.slots).then_some(own.state)
        });
        let Some(state) = finding.own.filter(|own| *own != theirs.state) else { return false };
        let alike = finding.peers.iter().filter(|(_, state)| **state == theirs.state);
        let alike: ReplicaSet = alike.map(|(peer, _)| *peer).collect();
        // Whichever of the two is wrong needs to hear every replica's word.
        self.tell(now, Digest { state, ..theirs });
        2 * (alike & replicas).len() > replicas.len()
    }

    fn tell(&mut self, now: Time, digest: Digest) {
        let finding = self.finding(now, digest);
        finding.own = Some(digest.state);
        if !std::mem::replace(&mut finding.is_told, true) {
            digest.put(&mut self.unsent);
        }
    }

    fn finding(&mut self, since: Time, digest: Digest) -> &mut Finding {
        let entry = self.findings.entry((digest.first, digest.last, digest.slots));
        entry.or_insert(Finding { since, ..Finding::default() })
    }
}

fn summaries<M: StateMachine>(
    shards: &ShardTable<M::Shard>,
    from: ShardId,
) -> impl Iterator<Item = Summary> {
    let walk = shards.walk_from(from, M::prefetch).take_while(|(id, _)| id.has_data());
    // A shard in the middle of a slot has no state that its counter alone stands for.
    let at_rest = walk.filter(|(id, _)| shards.done(*id) == 0);
    at_rest.map_while(|(id, shard)| Some((id, shard.next, M::digest(&shard.state)?)))
}

fn digest_of(shards: impl Iterator<Item = Summary>) -> Option<Digest> {
    let chain = |words: [u64; 3]| xxh3_64(words.map(u64::to_le_bytes).as_flattened());
    shards.fold(None, |digest, (id, next, state)| {
        let last = id.number();
        let before = digest.unwrap_or(Digest { first: last, last, slots: 0, state: 0 });
        let slots = chain([before.slots, last.into(), next.0]);
        Some(Digest { last, slots, state: chain([before.state, last.into(), state]), ..before })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each replica's one shard, as its next slot and its state. Replica `walker` takes a step.
    /// Returns which replicas then find that they have diverged.
    fn diverged<const N: usize>(shards: [(u64, u64); N], walker: usize) -> [bool; N] {
        let shard = |at: usize| [(ShardId::new(9), Slot(shards[at].0), shards[at].1)].into_iter();
        let (mut audits, mut diverged) = ([(); N].map(|()| Audit::default()), [false; N]);
        audits[walker].step(Time(0), shard(walker));
        while let Some(from) = audits.iter().position(|audit| !audit.unsent.is_empty()) {
            let unsent = std::mem::take(&mut audits[from].unsent);
            for to in (0..N).filter(|to| *to != from) {
                for digest in List::new(&unsent).iter() {
                    let heard = (NodeId(from as u8), digest);
                    diverged[to] |=
                        audits[to].hear(Time(0), heard, shard(to), ReplicaSet::first(N));
                }
            }
        }
        diverged
    }

    #[test]
    fn the_odd_one_out_finds_out_whoever_walks() {
        for walker in 0..3 {
            assert_eq!(diverged([(4, 0), (4, 105), (4, 105)], walker), [true, false, false]);
        }
    }

    #[test]
    fn it_takes_a_majority_that_agrees_and_has_applied_the_same_slots() {
        assert_eq!(diverged([(3, 0), (4, 105), (4, 105)], 1), [false; 3]);
        assert_eq!(diverged([(4, 0), (4, 105), (4, 7)], 1), [false; 3]);
        assert_eq!(diverged([(4, 0), (4, 0), (4, 7), (4, 7)], 1), [false; 4]);
    }
}
