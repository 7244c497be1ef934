//! Visits every state that deliveries, losses and a check's one-time events can reach.
//!
//! No frame has to arrive, so a replica that crashes for good is among the cases too.

use std::collections::HashSet;
use std::hash::BuildHasher;

use anyhow::Result;

use super::stage::{CueId, Quick, Stage, State};

/// Something that may happen once, at any time, in any one of these ways.
#[derive(Clone, PartialEq)]
pub struct Event {
    pub ways: Vec<CueId>,
    /// The event that must have happened before.
    pub after: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Explored {
    pub states: usize,
    /// The different states that single nodes were in.
    pub replica_states: usize,
}

#[derive(Clone, Hash)]
struct Position {
    state: State,
    /// One bit for each event that has happened.
    happened: u32,
    losses_left: u8,
}

#[derive(Clone, Copy)]
enum Move {
    /// The frame at this place arrives, and those before it on its link are lost.
    Deliver(usize),
    Happen(usize, CueId),
}

/// States are known by a 64-bit hash. An error lists the cues that led to it.
pub fn explore(stage: &mut Stage, state: State, events: &[Event], losses: u8) -> Result<Explored> {
    let start = Position { state, happened: 0, losses_left: losses };
    let mut visited = HashSet::with_hasher(Quick::default());
    let mut stack = vec![(moves(stage, &start, events), start, None)];
    while let Some((moves_left, position, _)) = stack.last_mut() {
        let Some(chosen) = moves_left.pop() else {
            stack.pop();
            continue;
        };
        let mut next = position.clone();
        let cue = next.make(stage, chosen);
        if let Err(error) = stage.give(&mut next.state, cue) {
            let path = stack.iter().filter_map(|(.., cue)| *cue).chain([cue]);
            let path: Vec<_> = path.map(|cue| stage.describe(cue)).collect();
            anyhow::bail!("{error:#}, after:\n{}", path.join("\n"));
        }
        if visited.insert(Quick::default().hash_one(&next)) {
            stack.push((moves(stage, &next, events), next, Some(cue)));
        }
    }
    Ok(Explored { states: visited.len(), replica_states: stage.replica_states() })
}

fn moves(stage: &Stage, position: &Position, events: &[Event]) -> Vec<Move> {
    let mut moves = Vec::new();
    let has_happened = |event: usize| position.happened >> event & 1 == 1;
    for (number, event) in events.iter().enumerate() {
        if !has_happened(number) && event.after.is_none_or(has_happened) {
            moves.extend(event.ways.iter().map(|cue| Move::Happen(number, *cue)));
        }
    }
    let can_arrive =
        |place: &usize| position.losses_left > 0 || position.first_on_link(stage, *place) == *place;
    moves.extend((0..position.state.in_flight.len()).filter(can_arrive).map(Move::Deliver));
    moves
}

impl Position {
    fn make(&mut self, stage: &Stage, chosen: Move) -> CueId {
        match chosen {
            Move::Happen(event, cue) => {
                self.happened |= 1 << event;
                cue
            }
            Move::Deliver(place) => {
                let (first, cue) = (self.first_on_link(stage, place), self.state.in_flight[place]);
                self.losses_left -= u8::from(first < place);
                self.state.in_flight.drain(first..=place);
                cue
            }
        }
    }

    fn first_on_link(&self, stage: &Stage, place: usize) -> usize {
        let link = stage.link(self.state.in_flight[place]);
        self.state.in_flight.partition_point(|cue| stage.link(*cue) < link)
    }
}
