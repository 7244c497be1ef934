use kcensus_codec::ids::Slot;
use kcensus_codec::packed::List;
use kcensus_codec::peer::{Answer, Message};
use kcensus_codec::value::{Command, Entry, Part, Value};

use super::*;
use crate::consensus::ordered_log::OrderedLog;
use crate::consensus::proposer::Proposer;
use crate::consensus::testing::*;
use crate::protocol::ReplicaSet;

type Reply = (u32, Result<String, Failure>);

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Ran,
    Void,
    Copied,
}

struct Attempt {
    stream: u32,
    commands: Vec<u8>,
    /// Its home is the last.
    places: Vec<(ShardId, Slot)>,
}

/// Requests on two shards, whose logs the test moves by hand. Replica 1 leads the ordered log.
struct Rig {
    requests: Requests,
    cx: Context<Vec<u8>>,
    acceptor: Acceptor,
    proposer: Proposer,
    log: OrderedLog,
    reads: ReadIndex,
    order: Order,
    sequence: u32,
    attempts: VecDeque<Attempt>,
    replies: Vec<Reply>,
}

impl Rig {
    fn new() -> Self {
        let mut cx = context(0);
        cx.shards.entry(ShardId::ORDERED).next = Slot(0).next_term(Some(1));
        let requests = Requests::new::<Text>(&cx.settings);
        let (acceptor, proposer, log, reads, order, sequence, attempts, replies) =
            Default::default();
        Self { requests, cx, acceptor, proposer, log, reads, order, sequence, attempts, replies }
    }

    /// Makes a request for each letter: a read for `r`, and else a write. A capital is for [`OTHER`], and
    /// `m` reads both shards.
    fn submit(&mut self, session: u32, letters: &str) {
        for letter in letters.bytes() {
            let access = if b"rRm".contains(&letter) { Access::Read } else { Access::Write };
            let shards: &[_] = match letter {
                b'm' => &[SHARD, OTHER],
                b'A'..=b'Z' => &[OTHER],
                _ => &[SHARD],
            };
            let (ticket, order) = (Ticket { session, sequence: self.sequence }, self.order);
            let request = protocol::Request { ticket, access, order, shards, bytes: &[letter] };
            self.requests.arrive(&mut self.cx, Client::Local(ticket), request, true);
            self.sequence += 1;
        }
        self.start();
    }

    fn start(&mut self) {
        let reads = (&mut self.reads, &mut Barriers::default(), &self.acceptor);
        self.requests.start(&mut self.cx, &Text, reads);
        self.reads.send(&mut self.cx, &self.acceptor);
    }

    /// The commands that are sent now: a word for each attempt, with `+` if it follows another, and one
    /// with `>` for each forward.
    fn send(&mut self) -> String {
        self.start();
        let Self { requests, cx, acceptor, proposer, log, attempts, replies, .. } = self;
        requests.send(&mut Outlets { cx, acceptor, proposer, log }, usize::MAX);
        log.end_turn((cx, acceptor), proposer, |_| ReplicaSet::EMPTY);
        let mut words = Vec::new();
        proposer.take_proposals().drain(|_, entries| {
            for entry in List::<Entry<'_>>::new(entries).iter() {
                let part = Value::read(entry.value).parts.iter().next();
                if let Some(Part::Attempt { stream, follows, places, commands, .. }) = part {
                    words.push(format!("{}{}", if follows { "+" } else { "" }, text_of(commands)));
                    let places = places.iter().map(|it| (it.shard, it.slot));
                    let places = places.chain([(entry.shard, entry.slot)]);
                    let places = places.map(|(id, slot)| (ShardId::from_wire(id), slot)).collect();
                    attempts.push_back(Attempt {
                        stream,
                        commands: commands.bytes().into(),
                        places,
                    });
                }
            }
        });
        let sent = Sent::by(&mut cx.outbox);
        for (_, message) in sent.messages() {
            if let Message::Forward(forward) = message {
                words.extend(forward.parts.iter().map(|it| format!(">{}", text_of(it.commands))));
            }
        }
        replies.extend(sent.replies);
        words.join(" ")
    }

    /// Moves the logs past the oldest attempt.
    fn end(&mut self, fate: Fate) {
        let Attempt { stream, commands, places } = self.attempts.pop_front().unwrap();
        let source = Source { origin: self.cx.origin(), stream, is_fast: true };
        for command in List::<Command<'_>>::new(&commands).iter().filter(|_| fate == Fate::Ran) {
            self.requests.on_result(&mut self.cx, source, command, b"done");
        }
        for (shard, slot) in places {
            self.move_log(shard, slot.successor(), fate == Fate::Copied);
        }
    }

    fn move_log(&mut self, shard: ShardId, next: Slot, has_skipped: bool) {
        let (from, work) = self.cx.shards.locate(shard);
        self.cx.shards.entry(shard).next = next;
        self.requests.on_log_moved(&mut self.cx, work, Move { shard, from, next, has_skipped });
    }

    /// Completes a round's quorum.
    fn answer(&mut self, round: u64, indexes: &[Slot], ordered: Slot) {
        let mut packed = Vec::new();
        let indexes = List::pack(indexes.iter().copied(), &mut packed);
        let answer = Answer { round, membership: FIRST, indexes, ordered, is_sealed: false };
        self.reads.on_answer(&self.cx, NodeId(1), answer);
        let (number, round) = self.reads.pop_answered().unwrap();
        self.requests.on_read_index(&mut self.cx, &Text, (number, &round));
    }

    fn replies(&mut self) -> Vec<Reply> {
        self.start();
        self.replies.extend(Sent::by(&mut self.cx.outbox).replies);
        std::mem::take(&mut self.replies)
    }

    /// The requests that have just succeeded. None may have failed.
    fn served(&mut self) -> Vec<u32> {
        self.replies()
            .into_iter()
            .map(|(sequence, result)| result.map(|_| sequence).unwrap())
            .collect()
    }
}

#[test]
fn a_command_is_proposed_again_only_once_its_attempt_and_its_followers_are_void() {
    let mut rig = Rig::new();
    rig.submit(1, "a");
    assert_eq!(rig.send(), "a");
    rig.submit(1, "b");
    assert_eq!(rig.send(), "+b");
    rig.end(Fate::Void);
    rig.submit(1, "c");
    assert_eq!(rig.send(), "");
    rig.end(Fate::Void);
    assert_eq!(rig.send(), "abc");
    rig.end(Fate::Ran);
    assert_eq!(rig.served(), [0, 1, 2]);
    assert!(rig.requests.is_idle());
}

#[test]
fn a_session_that_keeps_only_each_shards_order_follows_nothing_on_another() {
    let second = |order| {
        let mut rig = Rig { order, ..Rig::new() };
        rig.submit(1, "a");
        assert_eq!(rig.send(), "a");
        rig.submit(1, "B");
        rig.send()
    };
    assert_eq!([Order::Session, Order::Shard].map(second), ["+B", "B"]);
}

#[test]
fn a_command_whose_slot_was_copied_is_never_proposed_again() {
    let mut rig = Rig::new();
    rig.submit(1, "rar");
    assert_eq!(rig.send(), "rar");
    rig.end(Fate::Copied);
    assert_eq!(rig.replies(), [(0, Err(Failure::NotApplied)), (1, Err(Failure::Unknown))]);
    assert_eq!(rig.send(), "");
    rig.answer(0, &[Slot(1)], Slot(0));
    assert_eq!(rig.served(), [2], "no write follows the second read");
}

#[test]
fn only_a_command_that_was_never_sent_times_out_as_not_applied() {
    let mut rig = Rig::new();
    rig.submit(1, "a");
    assert_eq!(rig.send(), "a");
    rig.submit(1, "b");
    let now = rig.cx.now + 2 * rig.cx.settings.request_timeout;
    rig.cx.now = now;
    rig.requests.review(&mut rig.cx, now);
    assert_eq!(rig.replies(), [(0, Err(Failure::Unknown)), (1, Err(Failure::NotApplied))]);
    rig.end(Fate::Void);
    assert!(rig.requests.is_idle(), "nobody waits for the first any more");
}

#[test]
fn a_stream_that_keeps_losing_goes_to_the_ordered_log() {
    let mut rig = Rig::new();
    rig.submit(1, "a");
    for _ in 0..policy::LOSSES_BEFORE_ORDERING {
        assert_eq!(rig.send(), "a");
        rig.end(Fate::Void);
    }
    assert_eq!(rig.send(), ">a");
}

#[test]
fn a_stream_changes_ways_only_with_nothing_in_flight() {
    let mut rig = Rig::new();
    rig.move_log(OTHER, Slot(0).next_loan(), false);
    rig.submit(1, "aB");
    assert_eq!([rig.send(), rig.send()], ["a", ""]);
    rig.end(Fate::Ran);
    assert_eq!(rig.send(), ">B");
    rig.submit(1, "c");
    rig.submit(2, "d");
    assert_eq!(rig.send(), "d");
}

#[test]
fn a_command_is_forwarded_again_only_in_a_later_term() {
    let mut rig = Rig::new();
    rig.move_log(SHARD, Slot(0).next_loan(), false);
    rig.submit(1, "a");
    assert_eq!(rig.send(), ">a");
    rig.move_log(ShardId::ORDERED, rig.cx.ordered().successor(), false);
    assert_eq!(rig.send(), "");
    rig.move_log(ShardId::ORDERED, rig.cx.ordered().next_term(Some(2)), false);
    assert_eq!(rig.send(), ">a");
    rig.move_log(ShardId::ORDERED, rig.cx.ordered().next_term(Some(1)), true);
    assert_eq!((rig.send(), rig.replies()), ("".into(), vec![(0, Err(Failure::Unknown))]));
}

#[test]
fn only_the_reads_of_a_session_that_writes_go_through_the_log() {
    let mut rig = Rig::new();
    rig.submit(1, "r");
    rig.submit(2, "ra");
    assert_eq!(rig.send(), "ra");
    rig.answer(0, &[Slot(1)], Slot(0));
    assert_eq!(rig.served(), [0; 0]);
    rig.end(Fate::Ran);
    assert_eq!(rig.served(), [1, 2, 0]);
}

#[test]
fn a_read_of_several_shards_goes_through_the_log_if_they_move_twice() {
    let outcome = |index, applied| {
        let mut rig = Rig::new();
        rig.submit(1, "m");
        rig.move_log(OTHER, Slot(1), false);
        rig.answer(0, &[Slot(0), Slot(1)], Slot(0));
        assert_eq!((rig.served(), rig.send()), (vec![], "".into()));
        rig.move_log(OTHER, Slot(applied), false);
        rig.answer(1, &[Slot(0), Slot(index)], Slot(0));
        (rig.served(), rig.send())
    };
    assert_eq!(outcome(1, 1), (vec![0], "".into()));
    assert_eq!(outcome(2, 1), (vec![], "m".into()));
    assert_eq!(outcome(2, 2), (vec![], "m".into()));
}

#[test]
fn a_read_of_a_lent_shard_and_a_free_one_runs_if_the_ordered_log_leaves_them_as_they_were() {
    let served = |is_written: bool| {
        let (mut rig, loan) = (Rig::new(), Slot(0).next_loan());
        rig.move_log(OTHER, loan, false);
        let index = rig.cx.ordered().successor();
        rig.submit(1, "m");
        rig.answer(0, &[Slot(0), loan], index);
        assert!(rig.served().is_empty());
        rig.move_log(OTHER, if is_written { loan.successor() } else { loan }, false);
        rig.move_log(ShardId::ORDERED, index, false);
        rig.served().len()
    };
    assert_eq!([false, true].map(served), [1, 0]);
}

#[test]
fn a_late_read_is_followed_only_by_late_reads_of_its_own_log() {
    let mut rig = Rig::new();
    rig.submit(1, "rrR");
    rig.answer(0, &[Slot(1), Slot(1), Slot(0)], Slot(0));
    rig.move_log(SHARD, Slot(1), false);
    assert_eq!(rig.served(), [0, 1]);
    rig.answer(1, &[Slot(0)], Slot(0));
    assert_eq!(rig.served(), [2]);
}

#[test]
fn a_read_of_lent_shards_waits_for_the_ordered_logs_index() {
    let (mut rig, loan) = (Rig::new(), Slot(0).next_loan());
    [SHARD, OTHER].into_iter().for_each(|shard| rig.move_log(shard, loan, false));
    let index = rig.cx.ordered().successor();
    rig.submit(1, "m");
    rig.answer(0, &[loan, loan], index);
    assert_eq!((rig.served(), rig.send()), (vec![], "".into()));
    rig.move_log(ShardId::ORDERED, index, false);
    assert_eq!(rig.served(), [0]);
}
