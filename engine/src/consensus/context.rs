//! What a node hands to the owner that it routes an event to.

use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::packed::List;
use kcensus_codec::record::Decided;
use kcensus_codec::value::{MAX_BUNDLE_ENTRIES, Origin, Then};

use super::bundles::{Bundles, Kind};
use super::configuration::Configurations;
use super::failure_detector::View;
use super::probe::{Probe, Verdict};
use super::settings::Settings;
use super::shard_table::{Handle, QuickSet, ShardTable};
use super::views::Views;
use crate::ShardId;
use crate::protocol::{NodeId, Outbox, ReplicaSet, Time};

/// What the newest configuration makes of this replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role {
    /// The configuration names this incarnation, and it has caught up.
    pub has_vote: bool,
    /// It uses that vote, having asked its peers whether its disk was rolled back.
    pub votes: bool,
    /// It holds all shards, however stale.
    pub is_whole: bool,
    /// The configuration's fast path may be used.
    pub is_active: bool,
    /// It has yet to apply all that was chosen under the configuration before.
    pub must_drain: bool,
}

/// What the ordered log has of the shards, as far as it is applied here.
#[derive(Clone, Debug, Default)]
pub struct Lending {
    /// The shards that are lent one by one.
    pub loans: QuickSet<ShardId>,
    /// Everything is about to be lent.
    pub is_sealed: bool,
    /// This replica leads, and is settling the slots that the seal left open.
    pub is_draining: bool,
}

/// `S` is a shard's state. Only the node itself sets the fields up to `view`; owners read them.
#[derive(Clone, Debug)]
pub struct Context<S> {
    pub settings: Settings,
    pub me: NodeId,
    pub boot: Boot,
    pub now: Time,
    pub config: Configurations,
    pub role: Role,
    pub view: View,
    pub shards: ShardTable<S>,
    pub lending: Lending,
    pub views: Views<S>,
    pub bundles: Bundles,
    pub outbox: Outbox,
    pub probe: Probe,
}

impl<S: Default> Context<S> {
    /// Nothing is logged until it is given another outbox.
    pub fn new(settings: Settings) -> Self {
        Self {
            me: settings.me,
            boot: Boot(settings.draw(1) as u32),
            now: Time(0),
            config: Configurations::new(&settings),
            role: Role::default(),
            view: View::default(),
            shards: ShardTable::default(),
            lending: Lending::default(),
            views: Views::starting_at(settings.draw(5)),
            bundles: Bundles::default(),
            outbox: Outbox::new(false).with_link_limit(settings.link_bytes),
            probe: Probe::new(settings.observed),
            settings,
        }
    }

    #[inline]
    pub fn origin(&self) -> Origin {
        Origin { node: self.me.0, boot: self.boot }
    }

    /// The ordered log's first slot that is not applied.
    #[inline]
    pub fn ordered(&self) -> Slot {
        self.shards.next(ShardId::ORDERED)
    }

    /// Whether everything is lent, or about to be.
    #[inline]
    pub fn lends_everything(&self) -> bool {
        self.lending.is_sealed || self.shards.floor().0.is_lent()
    }

    /// Opens the ordered log's next term, under `heir` if there is one, and else the best-placed replica.
    pub fn next_term(&self, heir: Option<NodeId>) -> Then {
        let leader = heir.or(self.view.best_leader).unwrap_or(self.me);
        Then::Lead { leader: leader.0, membership: self.config.membership }
    }

    /// This replica, if it votes.
    pub fn own_vote(&self) -> ReplicaSet {
        if self.role.votes { ReplicaSet::of(self.me) } else { ReplicaSet::EMPTY }
    }

    /// Whether this node's own graph under a plan may be used, and works as far as it knows.
    #[inline]
    pub fn has_fast_path(&self, plan: u8) -> bool {
        self.role.is_active && self.view.usable.get(usize::from(plan)) == Some(&true)
    }

    /// How much more can be sent to each of a quorum before some link of it is busy.
    pub fn room_at_quorum(&self) -> usize {
        let room = |voter| if voter == self.me { usize::MAX } else { self.outbox.room(voter) };
        let suffices = |least: &usize| {
            let roomy = self.view.voters.iter().filter(|voter| room(*voter) >= *least);
            self.config.quorums.is_census(roomy.collect())
        };
        let rooms = || self.view.voters.iter().map(room);
        let least = rooms().min().unwrap_or(usize::MAX);
        if least > self.settings.link_bytes / 2 {
            least
        } else {
            rooms().filter(suffices).max().unwrap_or(least)
        }
    }

    /// Records that the chosen entries of a bundle are decided. The executor takes it from there.
    pub fn decide(&mut self, handle: Handle, is_chosen: impl FnMut(u16) -> bool) {
        if !self.bundles.decide(handle, is_chosen) {
            return;
        }
        let bundle = &self.bundles[handle];
        if self.outbox.is_durable() {
            // A crash may take this back: the votes that chose these values will choose them again.
            self.outbox
                .log_lazily(&Decided { id: bundle.id, except: List::new(&bundle.undecided()) });
        }
        let is_fast = matches!(bundle.kind, Some(Kind::Fast { .. }));
        let verdict = if is_fast { Verdict::Committed } else { Verdict::Chosen };
        let decided = bundle.entries.iter().zip(0..).filter(|(entry, _)| entry.is_decided);
        self.probe
            .observe(verdict, decided.map(|(it, index)| (it.shard, it.slot, bundle.value(index))));
    }

    /// The same for all of its entries but those listed.
    pub fn decide_except(&mut self, handle: Handle, except: List<'_, u16>) {
        let mut is_excepted = vec![false; if except.is_empty() { 0 } else { MAX_BUNDLE_ENTRIES }];
        for index in except.iter() {
            is_excepted.get_mut(usize::from(index)).into_iter().for_each(|it| *it = true);
        }
        self.decide(handle, |index| is_excepted.get(usize::from(index)) != Some(&true));
    }
}
