//! The usual shard has one thing under way: a vote in its next slot, or one client's request, perhaps
//! with a few writes behind it. That is kept in the shard and a few shared words, since an
//! [`Activity`] costs several cache misses.
//!
//! It is only a shorter way to write an activity. Whatever else touches the shard *unfolds* it first,
//! and finds the activity that would have been there all along.

use kcensus_codec::ids::{Ballot, Slot};

use crate::ShardId;
use crate::consensus::state::activity::Activity;
use crate::consensus::state::pool::{ByHandle, Pool};
use crate::consensus::state::{EntryRef, Handle, Instance, Lane, Waiting, WaitingRead};
use crate::protocol::Time;

/// The most writes that wait behind a lone one, and the most bytes in each: they share one part.
pub(super) const BEHIND: usize = 14;
pub(super) const BEHIND_BYTES: usize = 16 << 10;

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
    /// It is answered, waits behind another, or has moved to a lane.
    #[default]
    Gone,
    /// A write, to be proposed when this turn ends.
    Listed,
    /// This many writes are proposed in the next slot, in an entry that `vote` names once it is
    /// accepted here.
    Proposed { writes: u8, vote: Option<EntryRef> },
    /// A read, and the round of queries that it waits for.
    Asking(u64),
}

impl Stage {
    #[inline]
    fn in_flight(self) -> usize {
        if let Self::Proposed { writes, .. } = self { writes.into() } else { 0 }
    }
}

#[derive(Clone, Debug, Default)]
#[repr(align(64))]
pub struct LoneRequest {
    pub shard: ShardId,
    /// The shard's next slot, which stays as it is while the request is alone.
    pub next: Slot,
    pub stage: Stage,
    pub request: Waiting,
    /// The writes that came later, oldest first. Only their `request` counts.
    pub(super) behind: [Option<Handle>; BEHIND],
    /// As in a [`Lane`].
    pub backlogs: u8,
    pub(super) progress_at: Time,
}

const _: () = assert!(size_of::<LoneRequest>() == 3 * 64);

impl LoneRequest {
    #[inline]
    pub fn behind(&self) -> impl Iterator<Item = Handle> + Clone + use<> {
        self.behind.into_iter().map_while(|handle| handle)
    }
}

/// A shard's own writes in the slot that is being applied, in order.
pub struct Winners<'a> {
    requests: &'a mut Pool<LoneRequest>,
    handles: std::slice::Iter<'a, Option<Handle>>,
}

impl Winners<'_> {
    pub fn is_empty(&self) -> bool {
        self.handles.len() == 0
    }

    /// Its bytes are the caller's to take.
    #[inline]
    pub fn pop(&mut self) -> Option<&mut Waiting> {
        Some(&mut self.requests[(*self.handles.next()?)?].request)
    }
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
    /// How many of the requests wait behind another.
    pub behind: usize,
}

impl Lone {
    /// How many shards have something lone.
    pub fn len(&self) -> usize {
        let votes = self.votes.after(None).map(|(_, votes)| votes.held).sum::<usize>();
        self.requests.len() - self.behind + votes
    }

    /// The entry that is accepted in the shard's next slot, if that is all that is open there.
    #[inline]
    pub fn vote(&self, work: Work) -> Option<EntryRef> {
        match work {
            Work::Vote { bundle, index } => Some(EntryRef { bundle, index }),
            Work::Request(handle) => match self.requests[handle].stage {
                Stage::Proposed { vote, .. } => vote,
                _ => None,
            },
            Work::None | Work::Activity(_) => None,
        }
    }

    /// Lets go of a request. Its bytes are the caller's to take.
    #[inline]
    pub fn release(&mut self, handle: Handle) -> &mut Waiting {
        self.requests.free(handle);
        self.requests[handle].stage = Stage::Gone;
        &mut self.requests[handle].request
    }

    /// The writes in `work`, oldest first, and how many of them are proposed.
    #[inline]
    fn writes(&self, work: Work) -> ([Option<Handle>; 1 + BEHIND], usize) {
        let mut writes = [None; _];
        let Work::Request(first) = work else { return (writes, 0) };
        let LoneRequest { stage, behind, .. } = &self.requests[first];
        writes[0] = Some(first);
        writes[1..].copy_from_slice(behind);
        (writes, stage.in_flight())
    }

    /// Ends the vote in `work`, and shows `run` the writes that it was for. Returns the first write
    /// that is left, which now has the others behind it and is listed for the slot `next`.
    #[inline]
    pub fn close(
        &mut self,
        work: Work,
        (next, now): (Slot, Time),
        run: impl FnOnce(Winners<'_>),
    ) -> Option<Handle> {
        if let Work::Vote { bundle, .. } = work {
            self.votes[bundle].held -= 1;
        }
        let (writes, proposed) = self.writes(work);
        let (won, left) = writes.split_at(proposed);
        run(Winners { requests: &mut self.requests, handles: won.iter() });

        let LoneRequest { shard, backlogs, .. } = self.requests[writes[0]?];
        won.iter().flatten().for_each(|handle| _ = self.release(*handle));
        self.behind -= proposed - 1;
        let &[Some(first), ref behind @ ..] = left else { return None };
        self.behind -= 1;
        let write = &mut self.requests[first];
        (write.shard, write.next, write.stage) = (shard, next, Stage::Listed);
        (write.backlogs, write.progress_at) = (backlogs.saturating_add(1), now);
        write.behind = std::array::from_fn(|place| *behind.get(place)?);
        let since = write.request.since;
        self.requests.mark_seen(first, since);
        Some(first)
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
        let first = match work {
            Work::Vote { bundle, .. } => return self.votes[bundle].held -= 1,
            Work::Request(first) => first,
            Work::None | Work::Activity(_) => return,
        };
        let LoneRequest { stage, backlogs, progress_at, .. } = self.requests[first];
        let (behind, lane) = (self.requests[first].behind(), activity.lane.insert(spare_lane()));
        (activity.since, lane.progress_at) = (progress_at, progress_at);
        (lane.listed, lane.backlogs) = (stage == Stage::Listed, backlogs);
        lane.in_flight = stage.in_flight();
        let request = std::mem::take(self.release(first));
        match stage {
            Stage::Asking(round) => {
                lane.reads.push_back(WaitingRead { request, round, horizon: None })
            }
            _ => lane.writes.push_back(request),
        }
        for handle in behind {
            lane.writes.push_back(std::mem::take(self.release(handle)));
            self.behind -= 1;
        }
    }
}
