//! Subscribers, blocked clients and every type of value at three replicas and a gateway, while links break and nodes fail.

mod subscribers;
mod values;
mod waiters;

use std::collections::BTreeMap;

use kcensus_codec::resp::Value;
use kcensus_engine::protocol::NodeId;
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

use super::script::Script;
use crate::sim::cluster::Cluster;
use crate::sim::redis::Recorder;
use crate::sim::redis::console::{Callers, Console, Terminal};
use crate::sim::scenario::Scenario;

const GATEWAY: u8 = 64;
const NODES: [u8; 4] = [0, 1, 2, GATEWAY];
/// The gateway's. No fault touches replica 1, or its link to replica 2.
const DELEGATE: u8 = 0;
const SAFE: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trouble {
    /// Between the delegate and one peer.
    BrokenLink,
    /// The delegate hears no peer, and the gateway only its delegate. It fetches or copies what it missed.
    Partition,
    BrokenFeed,
    CrashedDelegate,
}

const TROUBLES: [Trouble; 4] =
    [Trouble::BrokenLink, Trouble::Partition, Trouble::BrokenFeed, Trouble::CrashedDelegate];

struct Stage {
    script: Script<Recorder>,
    callers: BTreeMap<u8, Callers>,
}

impl Stage {
    /// If it `copies`, a replica that lags finds nothing to fetch.
    fn new(seed: u64, copies: bool) -> Self {
        Self::with(seed, |it| it.settings.retention_bytes *= usize::from(!copies))
    }

    fn with(seed: u64, adjust: impl FnOnce(&mut Scenario)) -> Self {
        let scenario = Scenario { jitter_percent: 20, ..Script::gateway_scenario(adjust) };
        let mut script = Script::form(scenario, seed);
        script.wait(3_000);
        assert_eq!(script.status(GATEWAY).plan.unwrap().delegate, NodeId(DELEGATE));
        let mut stage = Self { script, callers: BTreeMap::new() };
        NODES.into_iter().for_each(|node| stage.install_console(node));
        stage.script.wait(1_000);
        stage
    }

    fn install_console(&mut self, node: u8) {
        let (Cluster { world, .. }, callers) = (&mut self.script.0, Callers::default());
        self.callers.insert(node, callers.clone());
        let (now, id) = (world.now(), NodeId(node));
        let member = world.node_mut(id).protocol.take().unwrap();
        world.node_mut(id).start(member, Box::new(Console::new(id, callers)), now);
    }

    /// Sends a command on a new connection.
    fn send(&mut self, node: u8, command: &str) -> Terminal {
        let (terminal, world) = (Terminal::default(), &mut self.script.0.world);
        terminal.borrow_mut().typed = format!("{command}\n").into();
        terminal.borrow_mut().is_closed = world.protocol(NodeId(node)).is_none();
        self.callers[&node].borrow_mut().push(terminal.clone());
        world.call(world.now(), NodeId(node), |_, _| {});
        terminal
    }

    /// The same, and waits for its first reply.
    #[track_caller]
    fn call(&mut self, node: u8, command: &str) -> Terminal {
        let terminal = self.send(node, command);
        self.script.0.demand(command, |_| !terminal.borrow().replies.is_empty()).unwrap();
        assert!(!has_failed(&terminal), "{command}: {:?}", terminal.borrow().replies);
        terminal
    }

    fn list(&mut self, key: &str) -> Vec<u32> {
        let reply = self.call(SAFE, &format!("LRANGE {key} 0 -1"));
        let [Value::Array(elements)] = &reply.borrow().replies[..] else { panic!() };
        elements.iter().filter_map(number).collect()
    }

    fn strike(&mut self, trouble: Trouble) {
        match trouble {
            Trouble::BrokenLink => self.script.cut(DELEGATE, 2),
            Trouble::Partition => {
                [(DELEGATE, 1), (DELEGATE, 2), (GATEWAY, 1), (GATEWAY, 2)]
                    .into_iter()
                    .for_each(|(a, b)| self.script.cut(a, b));
            }
            Trouble::BrokenFeed => self.script.cut(DELEGATE, GATEWAY),
            Trouble::CrashedDelegate => self.script.kill(DELEGATE),
        }
    }

    /// The gateway gets its other links back last, so that it stays with a delegate that is catching up.
    fn heal(&mut self) {
        if self.script.0.status(NodeId(DELEGATE)).is_none() {
            self.script.start(DELEGATE);
            self.install_console(DELEGATE);
        }
        [1, 2, GATEWAY].into_iter().for_each(|node| self.script.mend(DELEGATE, node));
        self.script.wait(3_000);
        [1, 2].into_iter().for_each(|node| self.script.mend(GATEWAY, node));
        self.script.wait(1_000);
    }

    /// Calls `act` every few milliseconds, through a few troubles.
    fn storm(&mut self, seed: u64, mut act: impl FnMut(&mut Self, &mut ChaCha8Rng)) {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        for _ in 0..3 {
            let (strikes_at, trouble) =
                (random.random_range(0..40), *TROUBLES.choose(random).unwrap());
            for step in 0..60 {
                if step == strikes_at {
                    self.strike(trouble);
                }
                act(self, random);
                self.script.wait(random.random_range(0..60));
            }
            self.heal();
        }
        self.script.wait(5_000);
    }
}

fn has_failed(terminal: &Terminal) -> bool {
    terminal.borrow().replies.iter().any(|reply| matches!(reply, Value::Error(_)))
}

/// The last word of each reply that is a message or a popped element.
fn numbers(terminal: &Terminal) -> Vec<u32> {
    let last = |reply: &Value| match reply {
        Value::Array(words) => number(words.last()?),
        _ => None,
    };
    terminal.borrow().replies.iter().filter_map(last).collect()
}

fn number(word: &Value) -> Option<u32> {
    str::from_utf8(word.as_bytes()?).ok()?.trim_start_matches('x').parse().ok()
}
