//! The commands on members of a sorted set.

pub(super) mod algebra;
pub(super) mod pops;
pub(super) mod ranges;

use kcensus_codec::resp::Writer;

use super::collections::{heaviest, items, parse_scan, shrink};
use super::sampling::Sample;
use crate::store::encoding::{Key, List, Operand, write_joined};
use crate::store::error::{Error, MALFORMED, NOT_A_FLOAT, Refusal, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::scan::{Budget, Page, write_page};
use crate::store::spec::Keys;
use crate::store::state::{Editor, Entry, View};
use crate::store::syntax::{Keyword, Syntax};
use crate::store::types::{Kind, Score, Scored, Scores, SortedSet};
use crate::store::{double, glob};

/// The most that a score takes in a reply, with the header of its pair. A member weighs more.
const SCORE_BYTES: usize = 36;

ops!(
    /// Each of `pairs` is a [`Score`] and then a member.
    #[op(id = 224, version = 1, grows = |_| pairs.iter().map(Scored::heaviest_with).sum())]
    #[command("zadd", -4, Grow, Keys::ONE, "Adds members to a sorted set, or sets their scores.",
        |s| parse_add(s, Rules::default()))]
    #[command("zincrby", 4, Grow, Keys::ONE, "Adds to a member's score.",
        |s| parse_add(s, Rules { increments: true, ..Rules::default() }))]
    fn add(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        rules: Rules,
        pairs: List<'_>,
    ) -> Outcome {
        let pairs = pairs.iter().filter_map(Score::split);
        if !rules.increments {
            reply.count(set_scores(editor, &key, rules, pairs)?);
            return Ok(());
        }
        let (by, member) = { pairs }.next().ok_or(MALFORMED)?;
        let old = scores(editor.get(&key))?.score(member);
        let sum = old.map_or(0.0, Score::get) + by.get();
        if sum.is_nan() && !rules.if_absent {
            return Err("ERR resulting score is not a number (NaN)");
        }
        let new = Some(Score::new(sum)).filter(|new| rules.allow(old, *new));
        if new.is_some() && new != old {
            editor.change(&key, |set: &mut SortedSet| set.update(member, |_| new))?;
            editor.note(Topic::SortedSet, "zincr", &key);
        }
        write_score(reply, new);
        Ok(())
    }

    #[op(id = 225, version = 1)]
    #[command("zrem", -3, Write, Keys::ONE, "Removes members from a sorted set.",
        |s| Ok((s.key(), s.list(2))))]
    fn remove(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        names: List<'_>,
    ) -> Outcome {
        let (old, mut removed) = (scores(editor.get(&key))?, 0);
        if names.iter().any(|name| old.score(name).is_some()) {
            shrink(editor, (Topic::SortedSet, "zrem"), &key, |set: &mut SortedSet| {
                removed = names.iter().filter_map(|name| set.update(name, |_| None).0).count();
            })?;
        }
        reply.count(removed);
        Ok(())
    }

    #[op(id = 226, version = 1)]
    #[command("zcard", 2, Read, Keys::ONE, "Counts a sorted set's members.", |s| Ok(s.key()))]
    fn count(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>) -> Outcome {
        reply.count(scores(view.get(&key))?.len());
        Ok(())
    }

    #[op(id = 227, version = 1)]
    #[command("zscore", 3, Read, Keys::ONE, "Returns a member's score.", |s| Ok((s.key(), s.word(2))))]
    fn get(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, member: &[u8]) -> Outcome {
        write_score(reply, scores(view.get(&key))?.score(member));
        Ok(())
    }

    #[op(id = 228, version = 1, returns = |_| names.iter().count() * SCORE_BYTES)]
    #[command("zmscore", -3, Read, Keys::ONE, "Returns several members' scores.",
        |s| Ok((s.key(), s.list(2))))]
    fn get_many(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        names: List<'_>,
    ) -> Outcome {
        let (set, count) = (scores(view.get(&key))?, names.iter().count());
        reply.spend(count * SCORE_BYTES)?;
        reply.array(count);
        names.iter().for_each(|name| write_score(reply, set.score(name)));
        Ok(())
    }

    #[op(id = 229, version = 1)]
    #[command("zrank", -3, Read, Keys::ONE, "Counts the members before one.", |s| parse_rank(&s, false))]
    #[command("zrevrank", -3, Read, Keys::ONE, "Counts the members after one.", |s| parse_rank(&s, true))]
    fn rank(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        member: &[u8],
        is_reversed: bool,
        with_score: bool,
    ) -> Outcome {
        let set = scores(view.get(&key))?;
        let rank = |place| if is_reversed { set.len() - 1 - place } else { place };
        match set.score(member) {
            None if with_score => reply.null_array(),
            None => reply.null(),
            Some(score) if with_score => {
                reply.array(2);
                reply.count(rank(set.place(score, member)));
                write_score(reply, Some(score));
            }
            Some(score) => reply.count(rank(set.place(score, member))),
        }
        Ok(())
    }

    #[op(id = 230, version = 1, returns = |shard| sample.bound(|count| heaviest::<Scored>(shard, &key, count)))]
    #[command("zrandmember", -2, Read, Keys::ONE, "Returns members of a sorted set at random.",
        |s| Sample::parse(&s, Some("withscores")).map(|(sample, pairs)| (s.key(), sample, pairs)))]
    fn choose(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        sample: Sample,
        with_scores: bool,
    ) -> Outcome {
        let set = scores(view.get(&key))?;
        let mut chosen = sample.indexes(set.len())?.map(|index| set.at(index));
        match sample.count {
            Some(_) => write_members(reply, chosen, with_scores),
            None => reply.value(chosen.next().map(|pair| pair.1)),
        }
    }

    #[op(id = 231, version = 1, returns = |shard| shard.heaviest(&key))]
    #[command("zscan", -3, Read, Keys::ONE, "Lists members and scores, a page at a time.", |s| parse_scan(&s))]
    fn scan(view: &mut View<'_>, reply: &mut Reply<'_>, key: Key<'_>, page: Page<'_>) -> Outcome {
        let (mut budget, mut found) = (Budget::new(page), Vec::new());
        let cursor = scores(view.get(&key))?.scan(page.cursor, |(score, member)| {
            budget.spend(member, 0);
            view.count_match(page.pattern, member);
            if glob::matches(page.pattern, member) {
                found.push((member, double::format(score.get())));
            }
            !budget.is_spent()
        });
        reply.spend(found.iter().map(|(member, _)| Scored::heaviest_with(member)).sum())?;
        let strings = Vec::from_iter(found.iter().flat_map(|(member, score)| [*member, score]));
        write_page(cursor.unwrap_or(0), &strings, reply);
        Ok(())
    }
);

#[inline]
pub(super) fn scores(entry: Option<Entry<'_>>) -> Result<Scores<'_>, Refusal> {
    items(entry)
}

/// The options of `ZADD`. They are logged as the bits of a `u64`, from the lowest on.
#[derive(Clone, Copy, Default)]
pub(super) struct Rules {
    pub if_absent: bool,
    pub if_present: bool,
    pub if_greater: bool,
    pub if_less: bool,
    pub counts_changes: bool,
    pub increments: bool,
}

impl Rules {
    #[inline]
    fn allow(self, old: Option<Score>, new: Score) -> bool {
        old.map_or(!self.if_present, |old| {
            !self.if_absent && (!self.if_greater || new > old) && (!self.if_less || new < old)
        })
    }
}

impl Operand<'_> for Rules {
    fn write(&self, out: &mut Vec<u8>) {
        let Self { if_absent, if_present, if_greater, if_less, counts_changes, increments } = *self;
        let flags = [if_absent, if_present, if_greater, if_less, counts_changes, increments];
        flags.iter().rev().fold(0, |bits, flag| bits << 1 | u64::from(*flag)).write(out);
    }

    #[inline]
    fn read(input: &mut &[u8]) -> Option<Self> {
        let bits = u64::read(input)?;
        let [if_absent, if_present, if_greater, if_less, counts_changes, increments] =
            std::array::from_fn(|bit| bits >> bit & 1 == 1);
        Some(Self { if_absent, if_present, if_greater, if_less, counts_changes, increments })
    }
}

/// Returns the count that `ZADD` replies with. If nothing changes, the key is not written.
#[inline]
pub(super) fn set_scores<'m>(
    editor: &mut Editor<'_>,
    key: &[u8],
    rules: Rules,
    pairs: impl Iterator<Item = (Score, &'m [u8])> + Clone,
) -> Result<usize, Refusal> {
    let set = scores(editor.get(key))?;
    let outcome = |old, new| if rules.allow(old, new) { Some(new) } else { old };
    let changes = |(new, member)| {
        let old = set.score(member);
        outcome(old, new) != old
    };
    let Some(idle) = pairs.clone().position(changes) else { return Ok(0) };
    let count = editor.change(key, |set: &mut SortedSet| {
        let updates =
            pairs.skip(idle).map(|(new, member)| set.update(member, |old| outcome(old, new)));
        updates.filter(|(old, new)| old != new && (old.is_none() || rules.counts_changes)).count()
    })?;
    editor.note(Topic::SortedSet, "zadd", key);
    Ok(count)
}

fn write_score(reply: &mut Reply<'_>, score: Option<Score>) {
    match score {
        Some(score) => reply.double(&double::format(score.get())),
        None => reply.null(),
    }
}

/// A member and then its score, with no header.
fn write_pair(reply: &mut Reply<'_>, (score, member): (Score, &[u8])) -> Outcome {
    reply.spend(SCORE_BYTES)?;
    reply.item(member)?;
    write_score(reply, Some(score));
    Ok(())
}

fn write_members<'m>(
    reply: &mut Reply<'_>,
    pairs: impl ExactSizeIterator<Item = (Score, &'m [u8])>,
    with_scores: bool,
) -> Outcome {
    match with_scores {
        true => reply.pairs(pairs, write_pair),
        false => reply.items(Writer::array, pairs.map(|pair| pair.1)),
    }
}

fn parse_add(syntax: Syntax<'_>, mut rules: Rules) -> Result<(Key<'_>, Rules, List<'_>), Error> {
    let (key, mut words) = (syntax.key(), syntax.arguments.skip(2));
    // No option starts as most scores do.
    while let Some(word) = words.get(0).filter(|word| !word.first().is_some_and(u8::is_ascii_digit))
    {
        *match Keyword::new(word).as_str() {
            "nx" => &mut rules.if_absent,
            "xx" => &mut rules.if_present,
            "gt" => &mut rules.if_greater,
            "lt" => &mut rules.if_less,
            "ch" => &mut rules.counts_changes,
            "incr" => &mut rules.increments,
            _ => break,
        } = true;
        words = words.skip(1);
    }
    let refuse_if = |is_wrong, text| if is_wrong { Err(Error::Invalid(text)) } else { Ok(()) };
    if words.is_empty() || !words.len().is_multiple_of(2) {
        return Err(SYNTAX);
    }
    refuse_if(
        rules.if_absent && rules.if_present,
        "ERR XX and NX options at the same time are not compatible",
    )?;
    refuse_if(
        u8::from(rules.if_absent) + u8::from(rules.if_greater) + u8::from(rules.if_less) > 1,
        "ERR GT, LT, and/or NX options at the same time are not compatible",
    )?;
    refuse_if(
        rules.increments && words.len() > 2,
        "ERR INCR option supports a single increment-element pair",
    )?;
    syntax.room.clear();
    for index in (0..words.len()).step_by(2) {
        let score = double::parse(words.at(index)).ok_or(Error::Invalid(NOT_A_FLOAT))?;
        write_joined(&[&Score::new(score).bytes(), words.at(index + 1)], syntax.room);
    }
    Ok((key, rules, List(syntax.room)))
}

fn parse_rank<'a>(
    syntax: &Syntax<'a>,
    is_reversed: bool,
) -> Result<(Key<'a>, &'a [u8], bool, bool), Error> {
    match syntax.arguments.len() {
        5.. => Err(Error::Arity),
        4 if !syntax.word(3).eq_ignore_ascii_case(b"withscore") => Err(SYNTAX),
        words => Ok((syntax.key(), syntax.word(2), is_reversed, words == 4)),
    }
}
