//! All replicas but one are lost, and that one is made a cluster of its own.

use std::collections::BTreeSet;
use std::panic::catch_unwind;

use kcensus_engine::consensus::{Bug, Holdings, Settings, Survivor};
use kcensus_engine::protocol::NodeId;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::script::{Script, append, ms, value};
use crate::check::{Command, Reply};
use crate::disk::Fault;
use crate::sim::Ask;
use crate::sim::scenario::pick;
use crate::sim::world::Registers;

const DISASTERS: u64 = 300;

impl Script {
    fn kill_all(&mut self) {
        self.0.scenario.nodes().collect::<Vec<_>>().into_iter().for_each(|id| self.kill(id.0));
    }

    /// Does what `kcensus recover --yes` does, with a disk that may fail in the attempt.
    fn try_to_recover(&mut self, node: u8, fault: Option<(Fault, u64)>) -> Holdings {
        let (me, entropy) = (NodeId(node), self.0.rng.random());
        let settings = Settings { me, entropy, ..self.0.scenario.settings.clone() };
        let host = self.0.host(me);
        let survivor = Survivor::new(host.recover::<Registers>(settings).unwrap());
        let holdings = survivor.holdings().clone();
        fault.into_iter().for_each(|(fault, changes)| host.disk.arm(fault, changes));
        let written = host.log.take().unwrap().append(&survivor.secede(Vec::new()), None);
        assert!(written.is_ok() || fault.is_some());
        host.disk.power_cut();
        holdings
    }

    /// The survivor's history is its own from here on, and is checked afresh.
    fn recover(&mut self, node: u8) -> Holdings {
        let holdings = self.try_to_recover(node, None);
        self.0.world.ledger = Default::default();
        self.start(node);
        self.wait_until(|it| it.status(node).unavailable.is_none());
        holdings
    }

    fn read(&mut self, node: u8, key: u32) -> String {
        let number = self.ask(node, Ask::Key(key, Command::Get));
        let Some(Reply::Value(value)) = self.reply(number) else { panic!("n{node} cannot read") };
        String::from_utf8(value.unwrap_or_default()).unwrap()
    }
}

#[test]
fn an_acknowledged_write_that_is_only_a_vote_at_the_survivor_is_kept() {
    for is_lent in [false, true] {
        let mut script = Script::new(3, |_| {});
        if is_lent {
            script.open_term();
        }
        let survivor = 3 - script.outsider();
        script.write_and_stop(0, append("a"));
        script.kill_all();
        let holdings = script.recover(survivor);
        // With the leader's vote, its own decides a slot of the ordered log.
        assert_eq!(
            (holdings.guessed, holdings.dropped, holdings.copies),
            (usize::from(!is_lent), 0, 2)
        );
        assert!(script.call(survivor, append("b")).is_some());
        assert_eq!(script.call(survivor, Command::Get), value("ab"));
    }
}

#[test]
fn a_command_that_lost_its_slot_unbeknown_to_the_survivor_does_not_run_twice() {
    miss_the_loss_of_a_slot(None);
}

/// Replica 2 accepts a write of replica 0's, and then its repetition. It never hears who took the first slot.
pub fn miss_the_loss_of_a_slot(planted: Option<Bug>) {
    let is_west = |node| node == 0 || node == 2;
    let delay_ms = |from, to| if is_west(from) == is_west(to) { 5 } else { 40 };
    let mut script = Script::with_delays(5, delay_ms, |it| {
        (it.settings.planted, it.settings.hasty_loans) = (planted, 0);
    });
    [1, 3, 4].into_iter().for_each(|node| script.stall(node, 2, 10_000));
    script.send(1, append("w"));
    script.write_and_stop(0, append("v"));
    script.kill_all();
    let holdings = script.recover(2);
    assert_eq!((script.read(2, 0).as_str(), holdings.dropped), ("", 2));
}

#[test]
fn old_members_that_return_together_do_not_reach_the_new_cluster() {
    bring_two_old_members_back(None);
}

/// They are a quorum of the old cluster, and go on with it. So does a gateway that has been running all along.
pub fn bring_two_old_members_back(planted: Option<Bug>) {
    let mut script = Script::with_gateway(|it| it.settings.planted = planted);
    assert!(script.call(64, append("a")).is_some());
    script.wait(1_000);
    [0, 1, 2].into_iter().for_each(|node| script.kill(node));
    script.recover(2);
    [0, 1].into_iter().for_each(|node| script.start(node));
    script.wait(5_000);
    let heard = script.status(2).round_trips;
    assert!(heard.iter().all(Option::is_none), "the old cluster reaches the new: {heard:?}");
    for node in [0, 64] {
        let write = script.ask(node, Ask::Key(1, append("old")));
        assert!(script.reply(write).is_some());
    }
    assert!(script.call(2, append("b")).is_some());
    script.wait(3_000);
    assert_eq!([0, 1].map(|key| script.read(2, key)), ["ab", ""]);
    assert_eq!([0, 1].map(|key| script.read(1, key)), ["a", "oldold"]);
}

#[test]
fn a_survivor_keeps_each_write_whole_once_and_in_order_and_grows_again() {
    let (mut guessed, mut dropped) = (0, 0);
    for seed in 0..DISASTERS {
        let holdings =
            catch_unwind(|| disaster(seed)).unwrap_or_else(|_| panic!("in disaster {seed}"));
        (guessed, dropped) = (guessed + holdings.guessed, dropped + holdings.dropped);
    }
    assert!(guessed > 100 && dropped > 100, "{guessed} commands were guessed, {dropped} dropped");
}

struct Write {
    number: usize,
    node: u8,
    session: u32,
    keys: Vec<u32>,
}

fn disaster(seed: u64) -> Holdings {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let (replicas, keys) = (pick(rng, &[3, 3, 5]), pick(rng, &[2, 3, 12]));
    let delays_ms: [u32; 49] = std::array::from_fn(|_| pick(rng, &[1, 5, 10, 30]));
    let delay_ms = |from: usize, to: usize| delays_ms[7 * from.min(to) + from.max(to)];
    let mut script = Script::with_delays(replicas, delay_ms, |it| {
        (it.keys, it.strays, it.settings.loan_idle) = (keys, seed % 4 == 3, ms(1));
        it.settings.hasty_loans = pick(rng, &[0, 32]);
        it.settings.checkpoint_bytes = pick(rng, &[500, 1 << 20]);
    });
    let survivor = rng.random_range(0..replicas);
    let writes = load(&mut script, rng, survivor);
    script.kill_all();

    // An attempt that is interrupted changes all or nothing.
    let holdings =
        script.try_to_recover(survivor, Some((pick(rng, &Fault::ALL), rng.random_range(0..2))));
    let again = script.recover(survivor);
    assert!(again == holdings || (again.members.len(), again.guessed, again.dropped) == (1, 0, 0));
    let mut values: Vec<_> = (0..keys).map(|key| script.read(survivor, key)).collect();
    check_values(&script, &writes, &values, (holdings.dropped == 0).then_some(survivor));

    for node in (0..replicas).filter(|node| *node != survivor).take(2) {
        script.admit(survivor, node, None);
        let all = script.ask(node, Ask::Many((0..keys).map(|key| (key, append("+"))).collect()));
        assert!(script.reply(all).is_some());
        values.iter_mut().for_each(|value| value.push('+'));
    }
    script.kill(survivor);
    script.wait(1_000);
    let reader = u8::from(survivor == 0);
    assert_eq!((0..keys).map(|key| script.read(reader, key)).collect::<Vec<_>>(), values);
    holdings
}

/// Pipelined writes and backups, of which the survivor misses some.
fn load(script: &mut Script, rng: &mut ChaCha8Rng, survivor: u8) -> Vec<Write> {
    let (replicas, keys) = (script.0.scenario.founders.len() as u8, script.0.scenario.keys);
    let (mut writes, longest_gap_ms) = (Vec::new(), pick(rng, &[1, 5, 40]));
    let backups = pick(rng, &[0.0, 0.1]);
    for _ in 0..rng.random_range(4..60) {
        let node = rng.random_range(0..replicas);
        if node != survivor && rng.random_bool(0.1) {
            script.stall(node, survivor, rng.random_range(10..400));
        }
        let (session, width) =
            (2 * u32::from(node) + rng.random_range(0..2), rng.random_range(1..=2));
        if rng.random_bool(backups) {
            script.ask_in(session, node, Ask::Backup);
        }
        let keys = (0..keys).choose_multiple(rng, width);
        let command = append(&format!("{};", writes.len()));
        let ask = match keys[..] {
            [key] => Ask::Key(key, command),
            _ => Ask::Many(keys.iter().map(|key| (*key, command.clone())).collect()),
        };
        writes.push(Write { number: script.ask_in(session, node, ask), node, session, keys });
        script.wait(rng.random_range(0..=longest_gap_ms));
    }
    writes
}

/// The writes that were acknowledged at `owing` must be kept.
fn check_values(script: &Script, writes: &[Write], values: &[String], owing: Option<u8>) {
    let parse =
        |value: &String| value.split_terminator(';').map(|it| it.parse().unwrap()).collect();
    let kept: Vec<Vec<usize>> = values.iter().map(parse).collect();
    for order in &kept {
        let mut last = [None; 10];
        for &write in order {
            let before = last[writes[write].session as usize].replace(write);
            assert!(
                before < Some(write),
                "a session's writes ran twice or out of order: {order:?}"
            );
        }
    }
    for (index, Write { number, node, keys, .. }) in writes.iter().enumerate() {
        let found: BTreeSet<_> =
            keys.iter().map(|key| kept[*key as usize].contains(&index)).collect();
        assert_eq!(found.len(), 1, "half of write {index} is kept");
        let is_owed = Some(*node) == owing && script.0.world.history()[*number].reply().is_some();
        assert!(
            found.contains(&true) || !is_owed,
            "the survivor acknowledged write {index}, and lost it"
        );
    }
}
