//! The usual shard has one thing under way: a vote in its next slot, or one client's request. That
//! is kept in the shard and a few shared words, since an [`Activity`] costs several cache misses.
//!
//! It is only a shorter way to write an activity. Whatever else touches the shard *unfolds* it first,
//! and finds the activity that would have been there all along.

use kcensus_codec::ids::{Ballot, Slot};

use crate::ShardId;
use crate::consensus::state::activity::Activity;
use crate::consensus::state::pool::{ByHandle, Pool};
use crate::consensus::state::{EntryRef, Handle, Instance, Lane, Waiting, WaitingRead};
use crate::protocol::Time;

/// What is under way on a shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Work {
    #[default]
    None,
    /// This entry is accepted in the next slot. An [`EntryRef`] would leave no room for the tag.
    Vote {
        bundle: Handle,
        index: u16,
    },
    Request(Handle),
    Activity(Handle),
}

const _: () = assert!(size_of::<Work>() == 8);

/// How far a lone request has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// It is answered, or has moved to a lane.
    #[default]
    Gone,
    /// A write, to be proposed when this turn ends.
    Listed,
    /// A write that is proposed in the next slot, and the entry once it is accepted here.
    Proposed(Option<EntryRef>),
    /// A read, and the round of queries that it waits for.
    Asking(u64),
}

#[derive(Clone, Debug, Default)]
pub struct LoneRequest {
    pub shard: ShardId,
    /// The shard's next slot, which stays as it is while the request is alone.
    pub next: Slot,
    pub stage: Stage,
    pub request: Waiting,
}

/// What one bundle's lone votes have in common.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Votes {
    /// A first ballot for votes on the fast path, or the ballot of a term's leader.
    pub ballot: Ballot,
    pub is_own: bool,
    pub since: Time,
    pub generation: u32,
    /// How many shards hold one as [`Work::Vote`].
    pub held: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Lone {
    pub requests: Pool<LoneRequest>,
    /// By bundle.
    pub votes: ByHandle<Votes>,
}

impl Lone {
    /// How many shards have something lone.
    pub fn len(&self) -> usize {
        self.requests.len() + self.votes.after(None).map(|(_, votes)| votes.held).sum::<usize>()
    }

    /// The entry that is accepted in the shard's next slot, if that is all that is open there.
    #[inline]
    pub fn vote(&self, work: Work) -> Option<EntryRef> {
        match work {
            Work::Vote { bundle, index } => Some(EntryRef { bundle, index }),
            Work::Request(handle) => match self.requests[handle].stage {
                Stage::Proposed(vote) => vote,
                _ => None,
            },
            Work::None | Work::Activity(_) => None,
        }
    }

    /// Lets go of what is lone in `work`, and returns the request if there is one. Its bytes are
    /// the caller's to take.
    #[inline]
    pub fn release(&mut self, work: Work) -> Option<(Stage, &mut Waiting)> {
        match work {
            Work::Vote { bundle, .. } => self.votes[bundle].held -= 1,
            Work::Request(handle) => {
                self.requests.free(handle);
                let LoneRequest { stage, request, .. } = &mut self.requests[handle];
                return Some((std::mem::take(stage), request));
            }
            Work::None | Work::Activity(_) => {}
        }
        None
    }

    /// Moves what is lone in `work` to a new activity.
    pub fn unfold(
        &mut self,
        work: Work,
        next: Slot,
        activity: &mut Activity,
        spare_lane: impl FnOnce() -> Box<Lane>,
    ) {
        if let Some(at) = self.vote(work) {
            let Votes { ballot, since, generation, .. } = self.votes[at.bundle];
            let mut instance = Instance { slot: next, generation, ..Instance::default() };
            match ballot {
                Ballot::LEAD => instance.accept_paxos(at, ballot),
                _ => instance.accept_fast(at, ballot),
            }
            activity.instances.get_or_insert_with(next, || instance);
            activity.since = since;
        }
        let Some((stage, request)) = self.release(work) else { return };
        let request = std::mem::take(request);
        let lane = activity.lane.insert(spare_lane());
        (activity.since, lane.progress_at) = (request.since, request.since);
        (lane.listed, lane.in_flight) =
            (stage == Stage::Listed, usize::from(matches!(stage, Stage::Proposed(_))));
        match stage {
            Stage::Asking(round) => {
                lane.reads.push_back(WaitingRead { request, round, horizon: None })
            }
            _ => lane.writes.push_back(request),
        }
    }
}
