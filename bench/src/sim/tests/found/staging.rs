//! Steps for scenarios that must strike between two messages.

use std::time::Duration;

use kcensus_codec::peer::Message;
use kcensus_engine::consensus::{Branch, Bug};
use kcensus_engine::protocol::{Frame, NodeId};
use kcensus_solver::Table;

use crate::check::Command;
use crate::sim::Ask;
use crate::sim::scenario::Scenario;
use crate::sim::tests::script::{Script, value};

/// Replicas 0 and 1 are each other's quorum, and replica 2's is replica 1.
pub fn lopsided(from: usize, to: usize) -> u32 {
    [[0, 5, 12], [5, 0, 10], [12, 10, 0]][from % 3][to % 3]
}

/// Lower replicas lead first, however they are placed.
pub fn rank_by_number(scenario: &mut Scenario) {
    let (table, hubs) = (&scenario.settings.table, scenario.founders.clone());
    let table = Table::check(hubs.len(), table.f(), table.strategies().cloned().collect(), hubs);
    scenario.settings.table = table.unwrap();
}

impl Script {
    /// With a gateway that is so far from the `slow` replicas that their timers take seconds.
    pub fn with_slow_timers(
        replicas: u8,
        delay_ms: fn(usize, usize) -> u32,
        slow: &[usize],
        planted: Option<Bug>,
    ) -> Self {
        let is_far =
            |a: usize, b: usize| a.max(b) == usize::from(replicas) && slow.contains(&a.min(b));
        let delay_ms = |from, to| if is_far(from, to) { 500 } else { delay_ms(from, to) };
        let mut script = Self::with_delays(replicas, delay_ms, |it| {
            (it.gateways, it.settings.planted) = (vec![NodeId(64)], planted);
        });
        script.wait(2_000);
        script
    }

    /// Replica 0 leads the ordered log, however badly it is placed.
    pub fn led_by_first(
        replicas: u8,
        delay_ms: fn(usize, usize) -> u32,
        planted: Option<Bug>,
    ) -> Self {
        let mut script = Self::with_delays(replicas, delay_ms, |it| {
            it.settings.planted = planted;
            rank_by_number(it);
        });
        script.open_term();
        script
    }

    /// Stops within a tenth of a millisecond of when something is found.
    #[track_caller]
    pub fn wait_to_find<T>(&mut self, find: impl Fn(&Self) -> Option<T>) -> T {
        for _ in 0..100_000 {
            match find(self) {
                Some(found) => return found,
                None => self.0.run_for(Duration::from_micros(100)).unwrap(),
            }
        }
        panic!("the scenario has taken another course");
    }

    #[track_caller]
    pub fn wait_until(&mut self, holds: impl Fn(&Self) -> bool) {
        self.wait_to_find(|script| holds(script).then_some(()));
    }

    /// Waits until `node` has a message of some kind in flight, and returns its receiver.
    #[track_caller]
    pub fn wait_for_message(&mut self, node: u8, is_wanted: fn(Message<'_>) -> bool) -> u8 {
        self.wait_to_find(|it| it.sent_by(node).find(|it| is_wanted(it.1)).map(|(to, _)| to))
    }

    /// Leaves a broken link time to be mended before replica 0 next weighs handing over its term.
    pub fn wait_for_leaders_tick(&mut self) {
        self.wait_for_message(0, |it| matches!(it, Message::Ping(_)));
    }

    /// The messages in flight from `node`, each with its receiver, in no order.
    pub fn sent_by(&self, node: u8) -> impl Iterator<Item = (u8, Message<'_>)> {
        let frames = self.0.world.frames_in_flight().filter(move |it| it.0 == NodeId(node));
        frames.map(|(_, to, bytes)| {
            (to.0, Message::decode(Frame::split(bytes).unwrap().unwrap().0).unwrap())
        })
    }

    /// Makes a write, and stops as its reply leaves, before any other node can have heard of that.
    #[track_caller]
    pub fn write_and_stop(&mut self, node: u8, command: Command) {
        let write = self.send(node, command);
        self.wait_until(|it| it.0.world.unanswered() == 0);
        assert!(self.reply(write).is_some());
    }

    /// Has key 0, which is left empty, lent to the ordered log, and replica 0 lead that.
    #[track_caller]
    pub fn open_term(&mut self) {
        for _ in 0..3 {
            let writes = [0, 1, 2].map(|node| self.send(node, Command::Del));
            assert_eq!(self.failures(writes), 0);
        }
        self.wait(100);
        assert!(self.took_at(0, Branch::Lent) > self.took_at(0, Branch::Returned));
        assert_eq!([self.took_at(0, Branch::TermOpened), self.took(Branch::TermOpened)], [1, 1]);
    }

    /// Reads a key. A stale value is reported as a breach.
    #[track_caller]
    pub fn expect(&mut self, node: u8, ask: Ask, text: &str) {
        let read = self.ask(node, ask);
        let reply = self.reply(read);
        self.check_history();
        assert_eq!(reply, value(text));
    }

    /// Checks the history so far, since a breach may keep the cluster from ever finishing.
    #[track_caller]
    pub fn check_history(&self) {
        self.0.world.check_history().unwrap();
    }
}
