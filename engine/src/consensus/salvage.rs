//! What a replica that is left alone takes for the decisions that it never learned. An acknowledged write may be
//! only a vote here, so each open slot gets the value that most likely won it. The executor's own rules then say
//! what runs: no part of an attempt, and nothing behind a slot of which nothing is known.

use std::collections::{BTreeMap, BTreeSet};

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::List;
use kcensus_codec::value::{Command, Part, Value};

use super::acceptor::{Acceptor, OpenSlot};
use super::bundles::EntryRef;
use super::context::Context;
use super::probe::Bug;
use crate::ShardId;

type Place = (ShardId, Slot);

/// Some commands of one stream, in an open slot.
struct Sending<'a> {
    /// Where the chain of attempts, or the term, begins that it was in flight with.
    flight: Place,
    /// The slots that it needs. A term's first stands for all of them.
    places: Vec<Place>,
    commands: List<'a, Command<'a>>,
}

/// The entries to take as decided.
pub fn guesses(cx: &Context<impl Default>, acceptor: &Acceptor) -> Vec<EntryRef> {
    let withheld = places_of_repeats(&sendings(cx, acceptor));
    let is_withheld = |id, slot: Slot| {
        withheld.contains(&(id, if id == ShardId::ORDERED { slot.term() } else { slot }))
            && !cx.settings.has(Bug::GuessAtRepeats)
    };
    open_slots(cx, acceptor)
        .filter(|(id, open)| open.decided().is_none() && !is_withheld(*id, open.slot()))
        .filter_map(|(_, open)| likeliest(cx, open))
        .collect()
}

/// How many commands the open slots hold.
pub fn open_commands(cx: &Context<impl Default>, acceptor: &Acceptor) -> usize {
    let values = open_slots(cx, acceptor).filter_map(|(_, open)| likeliest(cx, open));
    let format_1 = values.flat_map(|at| Value::read(cx.bundles.value(at)).format_1_parts.iter());
    let counts = format_1.map(|part| part.commands.iter().count());
    counts.chain(sendings(cx, acceptor).iter().map(|it| it.commands.iter().count())).sum()
}

/// In the order of each log.
fn open_slots<'a>(
    cx: &'a Context<impl Default>,
    acceptor: &'a Acceptor,
) -> impl Iterator<Item = (ShardId, &'a OpenSlot)> {
    let ids = acceptor.open_slots().all().filter(|id| *id != ShardId::CONTROL);
    ids.flat_map(|id| {
        let slots = acceptor.open_slots().get(cx.shards.work(id));
        slots.into_iter().flat_map(|slots| slots.iter()).map(move |open| (id, open))
    })
}

/// The decision, or else the value of the highest ballot, or else the proposal that was accepted here, or any.
fn likeliest(cx: &Context<impl Default>, open: &OpenSlot) -> Option<EntryRef> {
    let rank = |at: &EntryRef| std::cmp::Reverse(cx.bundles.entry(*at).ballot);
    open.decided().or(open.entries().min_by_key(rank))
}

fn sendings<'a>(cx: &'a Context<impl Default>, acceptor: &'a Acceptor) -> Vec<Sending<'a>> {
    let mut all: Vec<Sending<'_>> = Vec::new();
    for (id, open) in open_slots(cx, acceptor) {
        let Some(at) = likeliest(cx, open) else { continue };
        let (slot, parts) = (open.slot(), Value::read(cx.bundles.value(at)).parts.bytes());
        let done = if slot == cx.shards.next(id) { cx.shards.done(id) as usize } else { 0 };
        for part in List::<Part<'_>>::new(parts.get(done..).unwrap_or_default()).iter() {
            all.push(match part {
                Part::Attempt { follows, places, commands, .. } => {
                    let leads = |it: &&Sending<'_>| follows && it.flight.0 == id;
                    let flight = all.last().filter(leads).map_or((id, slot), |it| it.flight);
                    let others = places.iter().map(|it| (ShardId::from_wire(it.shard), it.slot));
                    let places = others.chain([(id, slot)]).collect();
                    Sending { flight, places, commands }
                }
                Part::Ordered { commands, .. } => {
                    let flight = (id, slot.term());
                    Sending { flight, places: vec![flight], commands }
                }
                _ => continue,
            });
        }
    }
    // An attempt is void, whatever is guessed, once one of its slots has been passed.
    let is_passed = |(id, slot): &Place| *id != ShardId::ORDERED && cx.shards.next(*id) > *slot;
    all.retain(|it| !it.places.iter().any(is_passed));
    all
}

/// A command that is here in two flights may have been sent again because the first was lost, and a wrong guess
/// would then run it twice. So nothing is guessed for either flight.
fn places_of_repeats(sendings: &[Sending<'_>]) -> BTreeSet<Place> {
    let mut flights = BTreeMap::<_, BTreeSet<_>>::new();
    for sending in sendings {
        writes(sending)
            .for_each(|bytes| _ = flights.entry(bytes).or_default().insert(sending.flight));
    }
    let repeats = sendings.iter().filter(|it| writes(it).any(|bytes| flights[bytes].len() > 1));
    let repeating: BTreeSet<_> = repeats.map(|it| it.flight).collect();
    let doubtful = sendings.iter().filter(|it| repeating.contains(&it.flight));
    doubtful.flat_map(|it| it.places.iter().copied()).collect()
}

fn writes<'a>(sending: &Sending<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    sending.commands.iter().filter_map(|command| match command {
        Command::On { bytes, .. }
        | Command::Across { bytes, .. }
        | Command::Clear { bytes, .. } => Some(bytes),
        Command::Scan { .. } | Command::OpenView | Command::Query { .. } => None,
    })
}
