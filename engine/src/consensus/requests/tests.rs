use super::*;
use crate::consensus::testing::*;

/// Requests on one shard, whose log the test moves by hand.
struct Rig {
    requests: Requests,
    cx: Context<Vec<u8>>,
    reads: ReadIndex,
    sequence: u32,
}

impl Rig {
    fn new() -> Self {
        let cx = context(0);
        Self {
            requests: Requests::new(&cx.settings, false),
            cx,
            reads: ReadIndex::default(),
            sequence: 0,
        }
    }

    /// Makes a request for each letter: a read for `r`, and else a write.
    fn submit(&mut self, session: u32, letters: &str) {
        for letter in letters.bytes() {
            let access = if letter == b'r' { Access::Read } else { Access::Write };
            let client = Client::Local(Ticket { session, sequence: self.sequence });
            self.requests.arrive(&mut self.cx, client, (SHARD, access, &[letter]), true);
            self.sequence += 1;
        }
        self.requests.start_arrivals(
            &mut self.cx,
            &Text,
            (&mut self.reads, &mut Barriers::default()),
        );
    }

    /// The commands that may be proposed in the next slot, which are then in flight.
    fn send(&mut self) -> String {
        let part = self.requests.part_for(&self.cx, SHARD, self.cx.shards.next(SHARD));
        let commands = Part::whole(&part).into_iter().flat_map(|part| part.commands.iter());
        commands.map(|command| char::from(command[0])).collect()
    }

    fn move_log(&mut self, won: usize, has_skipped: bool) {
        let (from, work, origin) =
            (self.cx.shards.next(SHARD), self.cx.shards.work(SHARD), (self.cx.me, self.cx.boot));
        for _ in 0..won {
            self.requests.on_result(
                (self.cx.now, &mut self.cx.outbox),
                (SHARD, work),
                (origin, true, true),
                b"done",
            );
        }
        let next = from.successor();
        self.cx.shards.entry(SHARD).next = next;
        self.requests.on_log_moved(
            &mut self.cx,
            &Text,
            work,
            Move { shard: SHARD, from, next, has_skipped },
        );
    }

    fn replies(&mut self) -> Vec<(u32, Result<String, Failure>)> {
        Sent::by(&mut self.cx.outbox).replies
    }
}

#[test]
fn a_command_is_proposed_again_only_once_its_slot_is_applied_without_it() {
    let mut rig = Rig::new();
    rig.submit(1, "a");
    assert_eq!(rig.send(), "a");
    rig.submit(1, "b");
    assert_eq!(rig.send(), "");
    rig.move_log(0, false);
    assert_eq!(rig.send(), "ab");
    rig.move_log(2, false);
    assert_eq!(rig.replies(), [(0, Ok("done".into())), (1, Ok("done".into()))]);
    assert!(rig.requests.is_idle());
}

#[test]
fn a_command_whose_slot_was_copied_is_never_proposed_again() {
    let mut rig = Rig::new();
    rig.submit(1, "rar");
    assert_eq!(rig.send(), "rar");
    rig.move_log(0, true);
    assert_eq!(rig.replies(), [(0, Err(Failure::NotApplied)), (1, Err(Failure::Unknown))]);
    assert_eq!(rig.send(), "r", "no write follows the second read");
}

#[test]
fn only_the_reads_of_a_session_that_writes_go_through_the_log() {
    let mut rig = Rig::new();
    rig.submit(1, "r");
    rig.submit(2, "ra");
    assert_eq!(rig.send(), "ra");
    rig.requests.on_read_index(&mut rig.cx, &Text, 0, (SHARD, Slot(1)));
    assert_eq!(rig.replies(), []);
    rig.move_log(2, false);
    assert_eq!(Vec::from_iter(rig.replies().into_iter().map(|it| it.0)), [1, 2, 0]);
}

#[test]
fn only_a_command_that_was_never_sent_times_out_as_not_applied() {
    let mut rig = Rig::new();
    rig.submit(1, "a");
    assert_eq!(rig.send(), "a");
    rig.submit(1, "b");
    rig.cx.now = rig.cx.now + 2 * rig.cx.settings.request_timeout;
    rig.requests.review(&mut rig.cx, SHARD);
    assert_eq!(rig.replies(), [(0, Err(Failure::Unknown)), (1, Err(Failure::NotApplied))]);
    rig.move_log(0, false);
    assert!(rig.requests.is_idle(), "nobody waits for the first any more");
}
