//! Short cuts for a shard with one thing under way. Each does nothing if there is more.

use kcensus_codec::ids::{Ballot, Slot};

use super::Logs;
use super::lone::{BEHIND_BYTES, LoneRequest, Stage, Votes, Winners, Work};
use crate::ShardId;
use crate::consensus::state::{Client, EntryRef, Handle, Waiting};
use crate::protocol::{Place, Time};

impl<S: Default> Logs<S> {
    /// Comes before a bundle's entries are offered to [`Self::vote_alone`].
    pub fn begin_votes(&mut self, bundle: Handle, ballot: Ballot, is_own: bool, now: Time) {
        let generation = self.open.generation;
        self.lone.votes.insert(bundle, Votes { ballot, is_own, since: now, generation, held: 0 });
    }

    /// Accepts an entry, if its slot is the next and untouched. If so, returns the shard's place.
    #[inline(always)]
    pub fn vote_alone(&mut self, id: ShardId, slot: Slot, at: EntryRef) -> Option<Place> {
        let (shard, place) = self.shards.entry_and_place(id);
        let votes = &mut self.lone.votes[at.bundle];
        match shard.work {
            _ if slot != shard.next => return None,
            Work::None => {
                shard.work = Work::Vote { bundle: at.bundle, index: at.index };
                votes.held += 1;
            }
            Work::Request(handle) if votes.is_own => match &mut self.lone.requests[handle].stage {
                Stage::Proposed { vote: vote @ None, .. } => *vote = Some(at),
                _ => return None,
            },
            _ => return None,
        }
        self.open.count += 1;
        Some(place)
    }

    /// Moves the log past the slot in which `at` is accepted, if no request waits for that. Returns
    /// the shard's state.
    #[inline(always)]
    pub fn close_vote(&mut self, (id, place, at): (ShardId, Place, EntryRef)) -> Option<&mut S> {
        let vote = Work::Vote { bundle: at.bundle, index: at.index };
        let shard = self.shards.recognise((id, place), |it| it.work == vote)?;
        (shard.next, shard.work) = (shard.next.successor(), Work::None);
        let votes = &mut self.lone.votes[at.bundle];
        votes.held -= 1;
        self.open.count_closed(votes.generation);
        Some(&mut shard.state)
    }

    /// The same, though writes may wait. `run` gets the shard's state, and the writes that waited
    /// for that slot. Those behind them go on `listed`. Returns whether it did.
    #[inline]
    pub fn close_alone(
        &mut self,
        (id, place, at): (ShardId, Place, EntryRef),
        now: Time,
        listed: &mut Vec<(ShardId, Handle)>,
        run: impl FnOnce(&mut S, Winners<'_>),
    ) -> bool {
        let found = self.shards.recognise((id, place), |it| self.lone.vote(it.work) == Some(at));
        let Some(shard) = found else { return false };
        shard.next = shard.next.successor();
        let (work, state) = (std::mem::take(&mut shard.work), &mut shard.state);
        if let Some(first) = self.lone.close(work, (shard.next, now), |own| run(state, own)) {
            shard.work = Work::Request(first);
            listed.push((id, first));
        }
        self.open.count_closed(self.lone.votes[at.bundle].generation);
        true
    }

    /// Keeps a request that has arrived, for [`Self::wait_alone`] or else [`Self::take_request`].
    #[inline]
    pub fn keep_request(&mut self, request: Waiting) -> Handle {
        // No timeout looks at it until it has a shard.
        let handle = self.lone.requests.take(Time::NEVER);
        self.lone.requests[handle].request = request;
        handle
    }

    pub fn take_request(&mut self, handle: Handle) -> Waiting {
        self.lone.requests.free(handle);
        std::mem::take(&mut self.lone.requests[handle].request)
    }

    /// Gives a kept request its shard, if that is idle. A read then waits for `round`. A write also
    /// needs the fast path.
    #[inline]
    pub fn wait_alone(&mut self, id: ShardId, handle: Handle, round: u64) -> Option<&LoneRequest> {
        let (shard, lone) = (self.shards.entry(id), &mut self.lone.requests[handle]);
        let Waiting { client, since, is_query, .. } = lone.request;
        // A gateway's requests are looked for in the lanes when it leaves.
        let is_local = matches!(client, Some(Client::Local(_)));
        if shard.work != Work::None || !is_local || !is_query && shard.next.leader().is_some() {
            return None;
        }
        shard.work = Work::Request(handle);
        let stage = if is_query { Stage::Asking(round) } else { Stage::Listed };
        (lone.shard, lone.next, lone.stage) = (id, shard.next, stage);
        (lone.behind, lone.backlogs, lone.progress_at) = (Default::default(), 0, since);
        self.lone.requests.mark_seen(handle, since);
        Some(&self.lone.requests[handle])
    }

    /// Puts a kept write behind the shard's lone one, if there is room. Returns whether it did.
    #[inline]
    pub fn wait_behind(&mut self, id: ShardId, handle: Handle) -> bool {
        let Some(Work::Request(first)) = self.shards.get(id).map(|it| it.work) else {
            return false;
        };
        let Waiting { client, is_query, bytes, .. } = &self.lone.requests[handle].request;
        let fits =
            matches!(client, Some(Client::Local(_))) && !is_query && bytes.len() <= BEHIND_BYTES;
        let LoneRequest { stage, behind, .. } = &mut self.lone.requests[first];
        match behind.iter_mut().find(|place| place.is_none()) {
            Some(place) if fits && !matches!(stage, Stage::Asking(_)) => *place = Some(handle),
            _ => return false,
        }
        self.lone.behind += 1;
        true
    }

    /// The write that was listed as `handle`, unless it has been unfolded or proposed since.
    #[inline]
    pub fn listed_alone(&self, id: ShardId, handle: Handle) -> Option<&LoneRequest> {
        Some(&self.lone.requests[handle]).filter(|it| (it.shard, it.stage) == (id, Stage::Listed))
    }

    /// Counts a listed write in flight, with those behind it. Returns their commands.
    #[inline]
    pub fn send_alone(&mut self, handle: Handle) -> impl Iterator<Item = &[u8]> + Clone {
        let write = &mut self.lone.requests[handle];
        let handles = std::iter::once(handle).chain(write.behind());
        write.stage = Stage::Proposed { writes: handles.clone().count() as u8, vote: None };
        handles.map(|handle| self.lone.requests[handle].request.bytes.as_slice())
    }

    /// Removes and returns the shard's read, if it waits for `round`, need not wait for a slot before
    /// `horizon`, and `answers` says that it is done.
    #[inline]
    pub fn end_lone_read(
        &mut self,
        id: ShardId,
        (round, horizon): (u64, Slot),
        answers: impl FnOnce(&S, &[u8]) -> bool,
    ) -> Option<&mut Waiting> {
        let shard = self.shards.get(id)?;
        let Work::Request(handle) = shard.work else { return None };
        let read = &self.lone.requests[handle];
        let is_due = matches!(read.stage, Stage::Asking(it) if it == round) && horizon <= read.next;
        if !is_due || !answers(&shard.state, &read.request.bytes) {
            return None;
        }
        self.end_work(id);
        Some(self.lone.release(handle))
    }

    /// Unfolds up to `most` requests from before `time`, and returns how many.
    pub fn unfold_requests(&mut self, time: Time, most: usize) -> usize {
        let mut walk = None;
        for count in 0..most {
            walk = self.lone.requests.unseen_after(walk, time);
            let Some(handle) = walk else { return count };
            self.activity(self.lone.requests[handle].shard);
        }
        most
    }

    /// The next bundle after `last` that has had lone votes since before `time`.
    pub fn voted_alone_after(&self, last: Option<Handle>, time: Time) -> Option<Handle> {
        let mut all = self.lone.votes.after(last);
        all.find(|(_, votes)| votes.held > 0 && votes.since < time).map(|(bundle, _)| bundle)
    }
}

#[cfg(test)]
mod tests {
    use kcensus_codec::ids::Era;

    use super::*;
    use crate::consensus::state::WaitingRead;
    use crate::consensus::state::logs::lone::BEHIND;
    use crate::protocol::{NodeId, Ticket};

    const SHARD: ShardId = ShardId(7);
    const AT: EntryRef = EntryRef { bundle: Handle::MIN, index: 3 };
    const BEGAN: Time = Time(500);

    fn request(stage: Stage) -> Waiting {
        let client = Some(Client::Local(Ticket { session: 1, sequence: 2 }));
        let is_query = matches!(stage, Stage::Asking(_));
        Waiting { client, since: BEGAN, bytes: b"command"[..].into(), is_query, growth_bytes: 0 }
    }

    fn logs(ballot: Ballot, is_own: bool) -> Logs<()> {
        let mut logs = Logs::default();
        logs.shards.entry(SHARD).next = Slot(4);
        logs.begin_generation();
        logs.begin_votes(AT.bundle, ballot, is_own, BEGAN);
        logs
    }

    fn wait(logs: &mut Logs<()>, stage: Stage) {
        let handle = logs.keep_request(request(stage));
        if logs.wait_alone(SHARD, handle, 9).unwrap().stage != stage {
            logs.lone.requests[handle].stage = stage;
        }
    }

    fn write(number: usize) -> Waiting {
        let client = Some(Client::Local(Ticket { session: 1, sequence: number as _ }));
        let since = Time(BEGAN.0 + number as u64);
        Waiting {
            client,
            since,
            bytes: [number as u8][..].into(),
            is_query: false,
            growth_bytes: 0,
        }
    }

    /// Offers writes as the replica does, and returns how many found room without a lane.
    fn offer(logs: &mut Logs<()>, writes: impl IntoIterator<Item = Waiting>) -> usize {
        let mut finds_room = |write| {
            let handle = logs.keep_request(write);
            let has_room =
                logs.wait_alone(SHARD, handle, 9).is_some() || logs.wait_behind(SHARD, handle);
            if !has_room {
                logs.take_request(handle);
            }
            has_room
        };
        writes.into_iter().map(|write| usize::from(finds_room(write))).sum()
    }

    fn send(logs: &mut Logs<()>) -> Vec<u8> {
        let Work::Request(first) = logs.shards.entry(SHARD).work else { panic!("none is lone") };
        assert!(logs.listed_alone(SHARD, first).is_some());
        logs.send_alone(first).flatten().copied().collect()
    }

    /// The commands that were shown as the slot's, and whether more were listed.
    fn close(logs: &mut Logs<()>, at: EntryRef, now: Time) -> Option<(Vec<u8>, bool)> {
        let (mut won, mut listed) = (Vec::new(), Vec::new());
        let run = |_: &mut (), mut own: Winners<'_>| {
            won.extend(std::iter::from_fn(|| Some(own.pop()?.bytes[0])))
        };
        logs.close_alone((SHARD, Place::default(), at), now, &mut listed, run)
            .then_some((won, !listed.is_empty()))
    }

    /// All that can be seen of the shard, before and after it is unfolded.
    fn look(mut logs: Logs<()>) -> String {
        let before = (logs.horizon(SHARD), logs.busy_count(), logs.open.count);
        let activity = logs.activity(SHARD).cloned();
        let seen = [BEGAN, Time(BEGAN.0 + 1)].map(|time| logs.activities.unseen_after(None, time));
        format!("{before:?} {activity:?} {seen:?} {}", logs.busy_count())
    }

    #[test]
    fn a_vote_unfolds_to_what_the_long_way_makes() {
        for ballot in [Ballot::first(Era(1), 2), Ballot::LEAD] {
            let (mut short, mut long) = (logs(ballot, false), logs(ballot, false));
            assert!(short.vote_alone(SHARD, Slot(4), AT).is_some());
            let instance = long.open(SHARD, Slot(4), BEGAN).unwrap();
            match ballot {
                Ballot::LEAD => instance.accept_paxos(AT, ballot),
                _ => instance.accept_fast(AT, ballot),
            }
            assert_eq!(look(short), look(long));
        }
    }

    #[test]
    fn a_request_unfolds_to_what_the_long_way_makes() {
        let ballot = Ballot::first(Era(1), 0);
        let proposed = [None, Some(AT)].map(|vote| Stage::Proposed { writes: 1, vote });
        for stage in [Stage::Listed, Stage::Asking(9)].into_iter().chain(proposed) {
            let (mut short, mut long) = (logs(ballot, true), logs(ballot, true));
            let is_accepted = stage == proposed[1];
            wait(&mut short, if is_accepted { proposed[0] } else { stage });
            let lane = long.lane(SHARD, BEGAN);
            (lane.progress_at, lane.listed) = (BEGAN, stage == Stage::Listed);
            lane.in_flight = proposed.contains(&stage).into();
            match stage {
                Stage::Asking(round) => lane.reads.push_back(WaitingRead {
                    request: request(stage),
                    round,
                    horizon: None,
                }),
                _ => lane.writes.push_back(request(stage)),
            }
            if is_accepted {
                assert!(short.vote_alone(SHARD, Slot(4), AT).is_some());
                long.open(SHARD, Slot(4), BEGAN).unwrap().accept_fast(AT, ballot);
            }
            assert_eq!(look(short), look(long), "{stage:?}");
        }
    }

    /// Every way to have some writes proposed and the rest behind them.
    fn queues() -> impl Iterator<Item = (usize, usize)> {
        (1..=1 + BEHIND).flat_map(|all| (1..=all).map(move |proposed| (proposed, all)))
    }

    fn with_queue(ballot: Ballot, (proposed, all): (usize, usize)) -> Logs<()> {
        let mut logs = logs(ballot, true);
        assert_eq!(offer(&mut logs, (0..proposed).map(write)), proposed);
        assert_eq!(send(&mut logs), Vec::from_iter(0..proposed as u8));
        assert_eq!(offer(&mut logs, (proposed..all).map(write)), all - proposed);
        assert!(logs.vote_alone(SHARD, Slot(4), AT).is_some());
        logs
    }

    #[test]
    fn a_queue_unfolds_to_what_the_long_way_makes() {
        let ballot = Ballot::first(Era(1), 0);
        for (proposed, all) in queues() {
            let mut long = logs(ballot, true);
            let lane = long.lane(SHARD, BEGAN);
            (lane.progress_at, lane.in_flight) = (BEGAN, proposed);
            lane.writes.extend((0..all).map(write));
            long.open(SHARD, Slot(4), BEGAN).unwrap().accept_fast(AT, ballot);
            assert_eq!(look(with_queue(ballot, (proposed, all))), look(long), "{proposed} {all}");
        }
    }

    #[test]
    fn a_slot_takes_the_proposed_writes_and_lists_the_rest() {
        let (ballot, now) = (Ballot::first(Era(1), 0), Time(900));
        for (proposed, all) in queues() {
            let (mut short, mut long) = (with_queue(ballot, (proposed, all)), logs(ballot, true));
            let won = Vec::from_iter(0..proposed as u8);
            assert_eq!(close(&mut short, AT, now), Some((won, proposed < all)));
            long.shards.entry(SHARD).next = Slot(5);
            if proposed < all {
                let lane = long.lane(SHARD, now);
                (lane.progress_at, lane.listed, lane.backlogs) = (now, true, 1);
                lane.writes.extend((proposed..all).map(write));
                let due = |time| short.clone().unfold_requests(Time(BEGAN.0 + time as u64), 10);
                assert_eq!([due(proposed), due(proposed + 1)], [0, 1], "the oldest times out");
                assert_eq!(send(&mut short.clone()), Vec::from_iter(proposed as u8..all as u8));
            }
            assert_eq!(look(short), look(long), "{proposed} {all}");
        }
    }

    #[test]
    fn only_a_few_short_local_writes_wait_behind_a_write() {
        let mut writing = logs(Ballot::LEAD, false);
        wait(&mut writing, Stage::Listed);
        let ticket = Ticket { session: 1, sequence: 2 };
        let gateway = Some(Client::Gateway { node: NodeId(3), subscription: 1, number: 0, ticket });
        let others = [
            request(Stage::Asking(9)),
            Waiting { client: gateway, ..write(1) },
            Waiting { bytes: vec![0; BEHIND_BYTES + 1].into(), ..write(1) },
        ];
        assert_eq!(offer(&mut writing, others), 0);
        assert_eq!(offer(&mut writing, (0..BEHIND + 2).map(write)), BEHIND);
        assert_eq!(writing.busy_count(), 1);

        let mut reading = logs(Ballot::LEAD, false);
        wait(&mut reading, Stage::Asking(9));
        assert_eq!(offer(&mut reading, [write(1)]), 0);
    }

    #[test]
    fn a_request_that_is_not_alone_comes_back_whole() {
        let mut logs = logs(Ballot::LEAD, false);
        wait(&mut logs, Stage::Asking(9));
        let handle = logs.keep_request(request(Stage::Listed));
        assert!(logs.wait_alone(SHARD, handle, 9).is_none());
        assert_eq!(
            logs.unfold_requests(Time(BEGAN.0 + 1), 10),
            1,
            "it has no shard to time out on"
        );
        let (back, given) = (logs.take_request(handle), request(Stage::Listed));
        assert_eq!((format!("{back:?}"), logs.busy_count()), (format!("{given:?}"), 1));
    }

    #[test]
    fn only_an_untouched_next_slot_takes_a_lone_vote() {
        let mut logs = logs(Ballot::LEAD, false);
        assert!(
            logs.vote_alone(SHARD, Slot(3), AT).is_none()
                && logs.vote_alone(SHARD, Slot(5), AT).is_none()
        );
        let mut proposing = logs.clone();
        wait(&mut proposing, Stage::Proposed { writes: 1, vote: None });
        assert!(proposing.vote_alone(SHARD, Slot(4), AT).is_none(), "it is another node's");
        assert!(
            logs.vote_alone(SHARD, Slot(4), AT).is_some()
                && logs.vote_alone(SHARD, Slot(4), AT).is_none()
        );
    }

    #[test]
    fn a_vote_is_closed_on_its_own_shard_after_another_takes_its_place() {
        let (mut logs, other) = (logs(Ballot::LEAD, false), ShardId(SHARD.0 - 1));
        let place = logs.vote_alone(SHARD, Slot(4), AT).unwrap();
        assert!(logs.vote_alone(other, Slot(0), EntryRef { index: 4, ..AT }).is_some());
        assert_eq!(logs.shards.at(SHARD, place).unwrap().next, Slot(0));
        assert!(logs.close_alone((SHARD, place, AT), BEGAN, &mut Vec::new(), |_, _| {}));
        assert_eq!((logs.next(SHARD), logs.next(other)), (Slot(5), Slot(0)));
        assert!(logs.activity(SHARD).is_none() && logs.activity(other).is_some());
    }

    #[test]
    fn a_checkpoint_waits_for_a_lone_vote() {
        let mut logs = logs(Ballot::LEAD, false);
        assert!(logs.vote_alone(SHARD, Slot(4), AT).is_some());
        logs.begin_generation();
        assert_eq!(close(&mut logs, EntryRef { index: 2, ..AT }, BEGAN), None);
        assert!(logs.has_old_instances());
        assert_eq!(close(&mut logs, AT, BEGAN), Some((vec![], false)));
        assert!(!logs.has_old_instances());
        assert_eq!((logs.next(SHARD), logs.busy_count()), (Slot(5), 0));
    }
}
