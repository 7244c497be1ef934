//! Whom to dial and when. Host names are looked up off the loop, afresh for every attempt.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use mio::Waker;
use tracing::warn;

use crate::protocol::{NodeId, Time};
use crate::runtime::config::{Address, Config, Member};
use crate::threads;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

type Answer = (NodeId, io::Result<Vec<SocketAddr>>);

pub struct Dialer {
    me: Member,
    targets: Vec<Target>,
    /// No target is due before this.
    earliest: Time,
    /// Each target has one look-up under way at most, which bounds both channels.
    lookups: Sender<(NodeId, Address)>,
    answers: Receiver<Answer>,
}

struct Target {
    node: NodeId,
    name: String,
    address: Address,
    /// Never, while there is a link or an attempt at one.
    due: Time,
    failures: u32,
    connected_at: Time,
    last_reason: String,
}

impl Dialer {
    pub fn new(config: &Config, waker: Arc<Waker>) -> io::Result<Self> {
        let (lookups, questions) = unbounded();
        let (answer, answers) = unbounded();
        threads::spawn("resolver", move || resolve(&questions, &answer, &waker))?;
        let mut dialer = Self {
            me: config.member().clone(),
            targets: Vec::new(),
            earliest: Time(0),
            lookups,
            answers,
        };
        config.replicas().for_each(|replica| dialer.add(replica));
        Ok(dialer)
    }

    pub fn deadline(&self) -> Time {
        self.earliest
    }

    /// A node to connect to now. [`Self::connected`] or [`Self::failed`] must follow.
    pub fn next_call(&mut self, now: Time) -> Option<(NodeId, String, SocketAddr)> {
        while let Ok((node, found)) = self.answers.try_recv() {
            match (found, self.target(node)) {
                (Ok(found), Some(target)) => {
                    let address = found[target.failures as usize % found.len()];
                    return Some((node, target.name.clone(), address));
                }
                (Ok(_), None) => {}
                (Err(error), _) => self.failed(node, &error.to_string(), now),
            }
        }
        if now < self.earliest {
            return None;
        }
        for target in self.targets.iter_mut().filter(|target| target.due <= now) {
            target.due = Time::NEVER;
            if let Some(address) = target.address.literal() {
                return Some((target.node, target.name.clone(), address));
            }
            let lookup = (target.node, target.address.clone());
            self.lookups.send(lookup).expect("the resolver lives as long as its channel");
        }
        self.earliest = self.targets.iter().map(|target| target.due).fold(Time::NEVER, Time::min);
        None
    }

    pub fn connected(&mut self, node: NodeId, now: Time) {
        if let Some(target) = self.target(node) {
            (target.due, target.connected_at) = (Time::NEVER, now);
            target.last_reason.clear();
        }
    }

    pub fn failed(&mut self, node: NodeId, reason: &str, now: Time) {
        if let Some(target) = self.target(node).filter(|target| target.last_reason != reason) {
            warn!(peer = target.name, address = %target.address, reason, "cannot connect");
            reason.clone_into(&mut target.last_reason);
        }
        self.back_off(node, now);
    }

    pub fn lost(&mut self, node: NodeId, now: Time) {
        // A link that broke at once counts as one more failure.
        if let Some(target) = self.target(node).filter(|one| now - one.connected_at > MAX_BACKOFF) {
            target.failures = 0;
        }
        self.back_off(node, now);
    }

    fn back_off(&mut self, node: NodeId, now: Time) {
        let Some(target) = self.target(node) else { return };
        let due = now + MAX_BACKOFF.min(FIRST_BACKOFF * (1 << target.failures.min(16)));
        (target.due, target.failures) = (due, target.failures.saturating_add(1));
        self.earliest = self.earliest.min(due);
    }

    /// Ignores a node that dials this one, or whose address is known.
    pub fn add(&mut self, replica: &Member) {
        let node = NodeId(replica.id);
        let is_new = replica.rank() < self.me.rank() && self.target(node).is_none();
        if let Some(address) = replica.addr.clone().filter(|_| is_new) {
            let (name, last_reason, due) = (replica.name.clone(), String::new(), Time(0));
            let (failures, connected_at) = (0, Time(0));
            self.targets.push(Target {
                node,
                name,
                address,
                due,
                failures,
                connected_at,
                last_reason,
            });
            self.earliest = due;
        }
    }

    pub fn forget(&mut self, name: &str) {
        self.targets.retain(|target| target.name != name);
    }

    fn target(&mut self, node: NodeId) -> Option<&mut Target> {
        self.targets.iter_mut().find(|target| target.node == node)
    }
}

/// Gives each look-up a thread, so that one dead name server holds up no other peer. They are
/// started from here because a thread inherits the pinning of the one that starts it.
fn resolve(questions: &Receiver<(NodeId, Address)>, answers: &Sender<Answer>, waker: &Arc<Waker>) {
    for (node, address) in questions {
        let (answers, waker) = (answers.clone(), waker.clone());
        let look_up = move || {
            // Both fail only once the node has stopped.
            let _ = answers.send((node, address.resolve()));
            let _ = waker.wake();
        };
        if threads::spawn("look-up", look_up.clone()).is_err() {
            look_up();
        }
    }
}
