//! Three replicas, perhaps a gateway, and the frames between them. States and cues are numbered, so that
//! the real code runs once for each cue in each state of one node, however many states of the cluster
//! share it.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};
use std::rc::Rc;

use anyhow::Result;
use kcensus_codec::ids::Slot;
use kcensus_codec::peer::Message;
use kcensus_engine::consensus::Settings;
use kcensus_engine::protocol::{Frame, NodeId};

use super::actor::{Actor, Cue, Sent};
use super::clients::{RealTime, Told};
use crate::sim::trace::describe;
use crate::sim::world::Ledger;

pub const REPLICAS: [NodeId; 3] = [NodeId(0), NodeId(1), NodeId(2)];
pub const GATEWAY: NodeId = NodeId(64);
const NODES: [NodeId; 4] = [NodeId(0), NodeId(1), NodeId(2), GATEWAY];

pub type Quick = BuildHasherDefault<Folding>;

/// Hashes numbers several times faster than the standard library does.
#[derive(Default)]
pub struct Folding(u64);

impl Hasher for Folding {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.write_u64((*byte).into()));
    }

    fn write_u32(&mut self, number: u32) {
        self.write_u64(number.into());
    }

    fn write_usize(&mut self, number: usize) {
        self.write_u64(number as u64);
    }

    fn write_u64(&mut self, number: u64) {
        let product = u128::from(self.0 ^ number ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }
}

/// A cue for one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CueId(u32);

#[derive(Clone, Default, Hash)]
pub struct State {
    actors: [u32; NODES.len()],
    real_time: RealTime,
    /// By link, and then in the order sent.
    pub in_flight: Vec<CueId>,
}

/// How a kind of frame travels.
#[derive(Clone, Copy, PartialEq)]
enum Travel {
    /// It waits its turn, and every order is tried.
    Explored,
    Instant,
    Lost,
}

struct Reaction {
    actor: u32,
    has_learned: bool,
    sent: Vec<(CueId, Travel)>,
    replies: Vec<(u32, Told)>,
}

pub struct Stage {
    pub nodes: &'static [NodeId],
    actors: Vec<Actor>,
    actor_numbers: HashMap<u64, u32>,
    cues: Vec<(NodeId, Cue)>,
    cue_numbers: HashMap<(NodeId, Cue), CueId>,
    reactions: HashMap<(u32, CueId), Rc<Reaction>, Quick>,
    /// Frames about this slot and later ones are lost.
    end_slot: Slot,
}

impl Stage {
    /// A formed cluster, with nothing in flight. It has the gateway if its table does.
    pub fn form(settings: &Settings, end_slot: Slot) -> Result<(Self, State)> {
        let has_gateway = settings.table.route(GATEWAY).is_some();
        let nodes = if has_gateway { &NODES[..] } else { &REPLICAS };
        let (actors, actor_numbers, cues, cue_numbers, reactions) = Default::default();
        let mut stage =
            Self { nodes, actors, actor_numbers, cues, cue_numbers, reactions, end_slot };
        let mut state = State::default();
        for &me in nodes {
            let entropy = u64::from(me.0) + 1;
            let actor = Actor::new(Settings { me, entropy, founder: true, ..settings.clone() })?;
            state.actors[seat(me)] = stage.number(actor);
        }
        for node in [1, 2, 0].map(NodeId) {
            stage.connect(&mut state, node)?;
        }
        if has_gateway {
            // It asks for the configuration at a tick.
            let tick = stage.cue(GATEWAY, Cue::Timeout);
            stage.give(&mut state, tick)?;
        }
        stage.deliver_all(&mut state)?;
        Ok((stage, state))
    }

    pub fn deliver_all(&mut self, state: &mut State) -> Result<()> {
        while !state.in_flight.is_empty() {
            let cue = state.in_flight.remove(0);
            self.give(state, cue)?;
        }
        Ok(())
    }

    pub fn cue(&mut self, to: NodeId, cue: Cue) -> CueId {
        *self.cue_numbers.entry((to, cue)).or_insert_with_key(|key| {
            self.cues.push(key.clone());
            CueId(self.cues.len() as u32 - 1)
        })
    }

    /// The sender, if it is a frame, and the receiver.
    pub fn link(&self, id: CueId) -> (Option<NodeId>, NodeId) {
        match self.cues[id.0 as usize] {
            (to, Cue::Frame(from, _)) => (Some(from), to),
            (to, _) => (None, to),
        }
    }

    pub fn message(&self, id: CueId) -> Option<Message<'_>> {
        match &self.cues[id.0 as usize] {
            (_, Cue::Frame(_, bytes)) => decode(bytes),
            _ => None,
        }
    }

    pub fn describe(&self, id: CueId) -> String {
        match &self.cues[id.0 as usize] {
            (to, Cue::Frame(from, bytes)) => match Frame::split(bytes) {
                Ok(Some((frame, _))) => format!("{to} <- {from}: {}", describe(frame)),
                _ => format!("{to} <- {from}: no frame"),
            },
            (to, cue) => format!("{to}: {cue:?}"),
        }
    }

    pub fn replica_states(&self) -> usize {
        self.actors.len()
    }

    /// A read that has had no reply but a failure, in any state so far.
    pub fn unserved_read(&self) -> Option<u32> {
        let replies = self.reactions.values().flat_map(|reaction| &reaction.replies);
        let served: BTreeSet<_> =
            replies.filter(|it| matches!(it.1, Told::Counts { .. })).map(|it| it.0).collect();
        self.cues.iter().find_map(|(_, cue)| match cue {
            Cue::Request { number, ask, .. } if !served.contains(number) => {
                ask.actions().iter().all(|it| !it.writes()).then_some(*number)
            }
            _ => None,
        })
    }

    /// Gives a cue, delivers the instant frames that follow, and checks all that was learned and told.
    /// A new connection is given to its other end too.
    pub fn give(&mut self, state: &mut State, id: CueId) -> Result<()> {
        let mut cues = VecDeque::from([id]);
        match self.cues[id.0 as usize] {
            (_, Cue::Request { number, .. }) => state.real_time.begin(number),
            (node, Cue::Connect(peer)) => cues.push_back(self.cue(peer, Cue::Connect(node))),
            _ => {}
        }
        self.give_all(state, cues)?;
        if let (node, Cue::Restart) = self.cues[id.0 as usize] {
            self.connect(state, node)?;
        }
        while let Some(place) = state.in_flight.iter().position(|it| self.is_through(state, *it)) {
            let late = state.in_flight.remove(place);
            self.give_all(state, [late].into())?;
        }
        Ok(())
    }

    /// Whether the receiver has applied the only slot. It then gets its frames at once, since it has
    /// no vote left whose timing could matter.
    fn is_through(&self, state: &State, id: CueId) -> bool {
        let receiver = state.actors[seat(self.link(id).1)];
        self.end_slot == Slot(1) && self.actors[receiver as usize].has_applied()
    }

    /// What the replica would send on a cue, which it is not given.
    pub fn ask(&self, state: &State, to: NodeId, cue: &Cue) -> Result<Vec<Rc<[u8]>>> {
        let mut actor = self.actors[state.actors[seat(to)] as usize].clone();
        Ok(actor.take(cue)?.frames.into_iter().map(|(_, bytes)| bytes).collect())
    }

    /// Frames in flight outlive the old connections, which is harsher than TCP.
    fn connect(&mut self, state: &mut State, node: NodeId) -> Result<()> {
        let peers = self.nodes.iter().copied().filter(|peer| *peer != node);
        let ends = peers.flat_map(|peer| [(node, peer), (peer, node)]);
        let cues = ends.map(|(to, peer)| self.cue(to, Cue::Connect(peer))).collect();
        self.give_all(state, cues)
    }

    fn give_all(&mut self, state: &mut State, mut cues: VecDeque<CueId>) -> Result<()> {
        let mut has_learned = false;
        while let Some(id) = cues.pop_front() {
            let actor = &mut state.actors[seat(self.link(id).1)];
            let reaction = self.react(*actor, id)?;
            *actor = reaction.actor;
            has_learned |= reaction.has_learned;
            reaction
                .replies
                .iter()
                .try_for_each(|&(number, told)| state.real_time.end(number, told))?;
            for &(sent, travel) in &reaction.sent {
                if travel == Travel::Instant {
                    cues.push_back(sent);
                } else {
                    let place =
                        state.in_flight.partition_point(|it| self.link(*it) <= self.link(sent));
                    state.in_flight.insert(place, sent);
                }
            }
        }
        if has_learned { self.audit(state) } else { Ok(()) }
    }

    fn audit(&self, state: &State) -> Result<()> {
        let mut ledger = Ledger::default();
        let memory = |node: NodeId| &self.actors[state.actors[seat(node)] as usize].memory;
        self.nodes.iter().try_for_each(|&node| memory(node).enter(node, &mut ledger))?;
        self.nodes.iter().try_for_each(|&node| memory(node).replies.check(&ledger))
    }

    fn react(&mut self, before: u32, id: CueId) -> Result<Rc<Reaction>> {
        if let Some(known) = self.reactions.get(&(before, id)) {
            return Ok(Rc::clone(known));
        }
        let (node, cue) = self.cues[id.0 as usize].clone();
        let mut actor = self.actors[before as usize].clone();
        let (Sent { frames, replies }, mut sent) = (actor.take(&cue)?, Vec::new());
        for (to, bytes) in frames {
            let travel = decode(&bytes).map_or(Travel::Explored, |it| self.travel(it, &cue));
            if travel != Travel::Lost {
                sent.push((self.cue(to, Cue::Frame(node, bytes)), travel));
            }
        }
        let has_learned = actor.memory.len() > self.actors[before as usize].memory.len();
        let reaction = Rc::new(Reaction { actor: self.number(actor), has_learned, sent, replies });
        self.reactions.insert((before, id), Rc::clone(&reaction));
        Ok(reaction)
    }

    fn number(&mut self, actor: Actor) -> u32 {
        *self.actor_numbers.entry(actor.fingerprint()).or_insert_with(|| {
            self.actors.push(actor);
            self.actors.len() as u32 - 1
        })
    }

    /// Only the frames that decide slots or serve requests are reordered. Those that govern or repair
    /// arrive at once, which lets a table or a newcomer take effect as early as it can.
    fn travel(&self, message: Message<'_>, cause: &Cue) -> Travel {
        let first_slot = match message {
            // An attempt that is made again may take the first slot of another lane.
            Message::Spread(spread) => spread.entries.iter().map(|entry| entry.slot).max(),
            Message::Accept(accept) => accept.entries.iter().map(|entry| entry.slot).min(),
            Message::Prepares(it) => it.prepares.iter().map(|prepare| prepare.slot).min(),
            Message::Forward(forward) => Some(forward.term),
            Message::Evidence(_) | Message::Commit(_) | Message::PassOn(_) => None,
            Message::Promises(_) | Message::Accepted(_) | Message::Hints(_) => None,
            Message::Query(_) | Message::Answer(_) => None,
            Message::Delegated(_) | Message::Feed(_) => None,
            Message::Ping(_) | Message::Measurements(_) if *cause == Cue::Timeout => {
                return Travel::Lost;
            }
            Message::Progress(_) | Message::OnDisk(_) => return Travel::Lost,
            _ => return Travel::Instant,
        };
        if first_slot.is_some_and(|slot| slot >= self.end_slot) {
            Travel::Lost
        } else {
            Travel::Explored
        }
    }
}

/// Where a node's actor is in a state.
fn seat(node: NodeId) -> usize {
    node.index().min(REPLICAS.len())
}

pub fn decode(bytes: &[u8]) -> Option<Message<'_>> {
    Message::decode(Frame::split(bytes).ok()??.0).ok()
}
