//! The commands that combine sorted sets. They take a set as one whose scores are all 1.

use rustc_hash::FxHashMap;

use super::{scores, write_members};
use crate::store::commands::collections::Operator::{self, Difference, Intersection, Union};
use crate::store::commands::collections::{
    all_if_zero, heaviest_of_all, parse_limit, some_keys, store,
};
use crate::store::encoding::{Key, KeyList, List, Operand, tagged};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax};
use crate::store::types::{Members, Score, Scores, SortedSet, Value};
use crate::store::{MAX_REPLY_BYTES, double};

ops!(
    #[op(id = 256, version = 1, returns = |shard| formula.bound(shard))]
    #[command("zunion", -3, Read, Keys::MOVABLE, "Returns the union of sorted sets.",
        |s| Formula::parse(s, Union, 1))]
    #[command("zinter", -3, Read, Keys::MOVABLE, "Returns the intersection of sorted sets.",
        |s| Formula::parse(s, Intersection, 1))]
    #[command("zdiff", -3, Read, Keys::MOVABLE, "Returns the members of a sorted set that are in none of some others.",
        |s| Formula::parse(s, Difference, 1))]
    fn get(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        formula: Formula<'_>,
        with_scores: bool,
    ) -> Outcome {
        let mut pairs = formula.evaluate(view)?;
        pairs.sort_unstable();
        write_members(reply, pairs.into_iter(), with_scores)
    }

    #[op(id = 257, version = 1, grows = |shard| formula.bound(shard))]
    #[command("zunionstore", -4, Grow, Keys::MOVABLE, "Stores the union of sorted sets.",
        |s| Ok((s.key(), Formula::parse(s, Union, 2)?.0)))]
    #[command("zinterstore", -4, Grow, Keys::MOVABLE, "Stores the intersection of sorted sets.",
        |s| Ok((s.key(), Formula::parse(s, Intersection, 2)?.0)))]
    #[command("zdiffstore", -4, Grow, Keys::MOVABLE, "Stores the members of a sorted set that are in none of some others.",
        |s| Ok((s.key(), Formula::parse(s, Difference, 2)?.0)))]
    fn put(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        to: Key<'_>,
        formula: Formula<'_>,
    ) -> Outcome {
        let set = SortedSet::from_iter(formula.evaluate(&mut editor.view())?);
        let event = formula.operator.choose(["zunionstore", "zinterstore", "zdiffstore"]);
        store(editor, reply, (Topic::SortedSet, event), &to, set)
    }

    /// A `limit` of zero is none.
    #[op(id = 258, version = 1)]
    #[command("zintercard", -3, Read, Keys::MOVABLE, "Counts the members that sorted sets share.", parse_count)]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, keys: KeyList<'_>, limit: u64) -> Outcome {
        let terms = terms(view, keys, List::default())?;
        reply.count(intersection(terms, Aggregate::Sum).take(all_if_zero(limit)).count());
        Ok(())
    }
);

tagged! {
    enum Aggregate {
        0 => Sum,
        1 => Min,
        2 => Max,
    }
}

impl Aggregate {
    fn of(self, old: Score, new: f64) -> Score {
        Score::new(match self {
            Self::Sum => old.get() + new,
            Self::Min if new < old.get() => new,
            Self::Max if new > old.get() => new,
            Self::Min | Self::Max => old.get(),
        })
    }
}

#[derive(Clone, Copy)]
struct Formula<'a> {
    operator: Operator,
    keys: KeyList<'a>,
    /// A [`Score`] for each key, or none if all are 1.
    weights: List<'a>,
    aggregate: Aggregate,
}

impl<'a> Operand<'a> for Formula<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.operator, self.keys, self.weights, self.aggregate).write(out);
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        let (operator, keys, weights, aggregate) = Operand::read(input)?;
        Some(Self { operator, keys, weights, aggregate })
    }

    fn for_each_key(&self, visit: &mut dyn FnMut(&[u8])) {
        self.keys.for_each_key(visit);
    }
}

impl<'a> Formula<'a> {
    /// Reads from the number of keys on, which is the word at `first`. Also tells whether scores are
    /// asked for, which they cannot be after a destination.
    fn parse(syntax: Syntax<'a>, operator: Operator, first: usize) -> Result<(Self, bool), Error> {
        let count = parse_key_count(&syntax, first)?;
        let (words, room) = (syntax.arguments.skip(first + 1), syntax.room);
        let key_bytes = List::pack(words.iter().take(count), room).0.len();
        let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
        let mut options = words.skip(count).iter();
        while let Some(option) = options.next() {
            match Keyword::new(option).as_str() {
                "withscores" if first == 1 => with_scores = true,
                _ if operator == Difference => return Err(SYNTAX),
                "weights" if options.len() >= count => {
                    room.truncate(key_bytes);
                    for weight in options.by_ref().take(count).map(double::parse) {
                        let weight =
                            weight.ok_or(Error::Invalid("ERR weight value is not a float"))?;
                        Score::new(weight).bytes().as_slice().write(room);
                    }
                }
                "aggregate" => {
                    aggregate = match Keyword::new(options.next().ok_or(SYNTAX)?).as_str() {
                        "sum" => Aggregate::Sum,
                        "min" => Aggregate::Min,
                        "max" => Aggregate::Max,
                        _ => return Err(SYNTAX),
                    }
                }
                _ => return Err(SYNTAX),
            }
        }
        let (keys, weights) = room.split_at(key_bytes);
        Ok((
            Self { operator, keys: KeyList(List(keys)), weights: List(weights), aggregate },
            with_scores,
        ))
    }

    /// Its members, in no order.
    fn evaluate<'v>(self, view: &mut View<'v>) -> Result<Vec<(Score, &'v [u8])>, Refusal> {
        let terms = terms(view, self.keys, self.weights)?;
        Ok(match self.operator {
            Union => union(terms, self.aggregate),
            Intersection => intersection(terms, self.aggregate).collect(),
            Difference => difference(&terms),
        })
    }

    /// With a score, a member of a set weighs up to three times as much.
    fn bound(self, shard: Outlook<'_>) -> usize {
        MAX_REPLY_BYTES.min(3 * heaviest_of_all(shard, self.operator, self.keys))
    }
}

/// A key's value with its weight. One of the two views is empty.
#[derive(Clone, Copy, Default)]
struct Term<'a> {
    plain: Members<'a>,
    sorted: Scores<'a>,
    weight: f64,
}

impl<'a> Term<'a> {
    fn len(self) -> usize {
        self.plain.len() + self.sorted.len()
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self.plain.is_empty() {
            true => self.sorted.score(member).map(|score| score.get() * self.weight),
            false => self.plain.contains(member).then_some(self.weight),
        }
    }

    fn iter(self) -> impl Iterator<Item = (Score, &'a [u8])> {
        let sorted = self.sorted.iter().map(|(score, member)| (score.get(), member));
        let pairs = self.plain.iter().map(|member| (1.0, member)).chain(sorted);
        pairs.map(move |(score, member)| (Score::new(score * self.weight), member))
    }
}

fn terms<'a>(
    view: &mut View<'a>,
    keys: KeyList<'_>,
    weights: List<'_>,
) -> Result<Vec<Term<'a>>, Refusal> {
    let mut weights = weights.iter().filter_map(Score::split);
    let term = |key| {
        let weight = weights.next().map_or(1.0, |weight| weight.0.get());
        let (entry, empty) = (view.get(key), Term { weight, ..Term::default() });
        match entry.map(|entry| entry.value) {
            Some(Value::Set(plain)) => Ok(Term { plain, ..empty }),
            _ => Ok(Term { sorted: scores(entry)?, ..empty }),
        }
    };
    keys.iter().map(term).collect()
}

/// Scores are added from the smallest set on, as in Redis, since the order shows in their last digits.
fn union(mut terms: Vec<Term<'_>>, aggregate: Aggregate) -> Vec<(Score, &[u8])> {
    terms.sort_by_key(|term| term.len());
    let mut all = FxHashMap::default();
    for (score, member) in terms.into_iter().flat_map(Term::iter) {
        all.entry(member).and_modify(|old| *old = aggregate.of(*old, score.get())).or_insert(score);
    }
    all.into_iter().map(|(member, score)| (score, member)).collect()
}

fn intersection(
    mut terms: Vec<Term<'_>>,
    aggregate: Aggregate,
) -> impl Iterator<Item = (Score, &[u8])> {
    terms.sort_by_key(|term| term.len());
    terms.first().copied().unwrap_or_default().iter().filter_map(move |(first, member)| {
        let add = |old, term: &Term<'_>| Some(aggregate.of(old, term.score(member)?));
        Some((terms[1..].iter().try_fold(first, add)?, member))
    })
}

/// Each term costs its size or that of what is left, whichever is less.
fn difference<'a>(terms: &[Term<'a>]) -> Vec<(Score, &'a [u8])> {
    let Some((first, others)) = terms.split_first() else { return Vec::new() };
    let mut left: FxHashMap<_, _> = first.iter().map(|(score, member)| (member, score)).collect();
    for term in others {
        if term.len() < left.len() {
            term.iter().for_each(|(_, member)| _ = left.remove(member));
        } else {
            left.retain(|member, _| term.score(member).is_none());
        }
    }
    left.into_iter().map(|(member, score)| (score, member)).collect()
}

fn parse_key_count(syntax: &Syntax<'_>, index: usize) -> Result<usize, Error> {
    match syntax.integer(index)? {
        ..1 => Err(Error::quoting(
            "ERR at least 1 input key is needed for '{}' command",
            &syntax.word(0).to_ascii_lowercase(),
        )),
        count if count as usize >= syntax.arguments.len() - index => Err(SYNTAX),
        count => Ok(count as usize),
    }
}

fn parse_count(syntax: Syntax<'_>) -> Result<(KeyList<'_>, u64), Error> {
    let keys = parse_key_count(&syntax, 1)?;
    let limit = parse_limit(syntax.arguments.skip(2 + keys))?;
    Ok((some_keys(syntax, 2, keys), limit))
}
