//! The commands on a range of a sorted set: by index, by score or by member.

use std::ops::Range;

use kcensus_codec::resp::Arguments;

use super::{scores, write_members};
use crate::store::commands::collections::{shrink, span, store, widest_span};
use crate::store::double;
use crate::store::encoding::{Key, Operand, tagged};
use crate::store::error::{Error, SYNTAX};
use crate::store::events::Topic;
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Editor, View};
use crate::store::syntax::{Keyword, Syntax, integer};
use crate::store::types::{Score, Scores, SortedSet};

ops!(
    #[op(id = 248, version = 1, returns = |shard| query.bound(shard, &key))]
    #[command("zrange", -4, Read, Keys::ONE, "Returns a range of a sorted set.", |s| parse_get(&s, None))]
    #[command("zrevrange", -4, Read, Keys::ONE, "Returns a range of indexes, counted from the highest score.",
        |s| parse_get(&s, Some((By::Index, true))))]
    #[command("zrangebyscore", -4, Read, Keys::ONE, "Returns a range of scores.",
        |s| parse_get(&s, Some((By::Score, false))))]
    #[command("zrevrangebyscore", -4, Read, Keys::ONE, "Returns a range of scores, from the highest.",
        |s| parse_get(&s, Some((By::Score, true))))]
    #[command("zrangebylex", -4, Read, Keys::ONE, "Returns a range of members that have one score.",
        |s| parse_get(&s, Some((By::Member, false))))]
    #[command("zrevrangebylex", -4, Read, Keys::ONE, "Returns a range of members that have one score, from the last.",
        |s| parse_get(&s, Some((By::Member, true))))]
    fn get(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        query: Query<'_>,
        with_scores: bool,
    ) -> Outcome {
        let set = scores(view.get(&key))?;
        write_members(reply, set.range(query.span(set), query.is_reversed), with_scores)
    }

    #[op(id = 249, version = 1, grows = |shard| query.bound(shard, &key))]
    #[command("zrangestore", -5, Grow, Keys::TWO, "Stores a range of a sorted set.",
        |s| Ok((s.key(), Key(s.word(2)), Query::parse(s.arguments.skip(3), None, None)?)))]
    fn put(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        to: Key<'_>,
        key: Key<'_>,
        query: Query<'_>,
    ) -> Outcome {
        let set = scores(editor.get(&key))?;
        let part: SortedSet = set.range(query.span(set), false).collect();
        store(editor, reply, (Topic::SortedSet, "zrangestore"), &to, part)
    }

    #[op(id = 250, version = 1)]
    #[command("zcount", 4, Read, Keys::ONE, "Counts the members in a range of scores.",
        |s| parse_interval(&s, By::Score))]
    #[command("zlexcount", 4, Read, Keys::ONE, "Counts a range of members that have one score.",
        |s| parse_interval(&s, By::Member))]
    fn count(
        view: &mut View<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        interval: Interval<'_>,
    ) -> Outcome {
        reply.count(interval.span(scores(view.get(&key))?).len());
        Ok(())
    }

    #[op(id = 251, version = 1)]
    #[command("zremrangebyrank", 4, Write, Keys::ONE, "Removes a range of indexes.",
        |s| parse_interval(&s, By::Index))]
    #[command("zremrangebyscore", 4, Write, Keys::ONE, "Removes a range of scores.",
        |s| parse_interval(&s, By::Score))]
    #[command("zremrangebylex", 4, Write, Keys::ONE, "Removes a range of members that have one score.",
        |s| parse_interval(&s, By::Member))]
    fn remove(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        interval: Interval<'_>,
    ) -> Outcome {
        let span = interval.span(scores(editor.get(&key))?);
        let event = match interval {
            Interval::Indexes { .. } => "zremrangebyrank",
            Interval::Scores { .. } => "zremrangebyscore",
            Interval::Members { .. } => "zremrangebylex",
        };
        if !span.is_empty() {
            let remove = |set: &mut SortedSet| set.remove_range(span.clone());
            shrink(editor, (Topic::SortedSet, event), &key, remove)?;
        }
        reply.count(span.len());
        Ok(())
    }
);

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Index,
    Score,
    Member,
}

tagged! {
    enum Interval<'a> {
        0 => Indexes { start: i64, stop: i64 },
        /// Each is a [`Score::edge`].
        1 => Scores { from: u64, to: u64 },
        2 => Members { from: Edge<'a>, to: Edge<'a> },
    }
}

tagged! {
    /// A place between members.
    enum Edge<'a> {
        0 => Start,
        1 => End,
        2 => Before { member: &'a [u8] },
        3 => After { member: &'a [u8] },
    }
}

impl<'a> Interval<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, Error> {
        match by {
            By::Index => Ok(Self::Indexes { start: integer(min)?, stop: integer(max)? }),
            By::Score => Option::zip(score_edge(min, false), score_edge(max, true))
                .map(|(from, to)| Self::Scores { from, to })
                .ok_or(Error::Invalid("ERR min or max is not a float")),
            By::Member => Option::zip(Edge::parse(min, false), Edge::parse(max, true))
                .map(|(from, to)| Self::Members { from, to })
                .ok_or(Error::Invalid("ERR min or max not valid string range item")),
        }
    }

    fn span(self, set: Scores<'_>) -> Range<usize> {
        let (start, end) = match self {
            Self::Indexes { start, stop } => return span((start, stop), set.len()),
            Self::Scores { from, to } => (set.count_below(from), set.count_below(to)),
            Self::Members { from, to } => (from.place(set), to.place(set)),
        };
        start..end.max(start)
    }
}

/// Redis is less strict here than with a score that it stores.
fn score_edge(word: &[u8], is_max: bool) -> Option<u64> {
    let (number, is_open) = word.strip_prefix(b"(").map_or((word, false), |rest| (rest, true));
    let number = double::parse_loosely(number, double::parse_rounding)?;
    Some(Score::new(number).edge(is_max != is_open))
}

impl<'a> Edge<'a> {
    fn parse(word: &'a [u8], is_max: bool) -> Option<Self> {
        match word {
            b"-" => Some(Self::Start),
            b"+" => Some(Self::End),
            [mark @ (b'[' | b'('), member @ ..] if is_max == (*mark == b'[') => {
                Some(Self::After { member })
            }
            [b'[' | b'(', member @ ..] => Some(Self::Before { member }),
            _ => None,
        }
    }

    fn place(self, set: Scores<'_>) -> usize {
        match self {
            Self::Start => 0,
            Self::End => set.len(),
            Self::Before { member } => set.count_while(|own| own < member),
            Self::After { member } => set.count_while(|own| own <= member),
        }
    }
}

#[derive(Clone, Copy)]
struct Query<'a> {
    interval: Interval<'a>,
    is_reversed: bool,
    /// How many of the interval's members are passed, and how many are then taken. A negative number
    /// stands for all.
    limit: (i64, i64),
}

impl<'a> Operand<'a> for Query<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        (self.interval, self.is_reversed, self.limit).write(out);
    }

    fn read(input: &mut &'a [u8]) -> Option<Self> {
        Operand::read(input).map(|(interval, is_reversed, limit)| Self {
            interval,
            is_reversed,
            limit,
        })
    }
}

impl<'a> Query<'a> {
    /// Reads two ends and the options. The older commands have a `fixed` kind of range and direction.
    fn parse(
        words: Arguments<'a>,
        fixed: Option<(By, bool)>,
        mut with_scores: Option<&mut bool>,
    ) -> Result<Self, Error> {
        let ((mut by, mut is_reversed), mut limit) = (fixed.unzip(), (0, -1));
        let mut options = words.skip(2).iter();
        while let Some(option) = options.next() {
            match Keyword::new(option).as_str() {
                "withscores" => **with_scores.as_mut().ok_or(SYNTAX)? = true,
                "limit" => {
                    let (offset, count) = options.next().zip(options.next()).ok_or(SYNTAX)?;
                    limit = (integer(offset)?, integer(count)?);
                }
                "rev" if is_reversed.is_none() => is_reversed = Some(true),
                "byscore" if by.is_none() => by = Some(By::Score),
                "bylex" if by.is_none() => by = Some(By::Member),
                _ => return Err(SYNTAX),
            }
        }
        let (by, is_reversed) = (by.unwrap_or(By::Index), is_reversed.unwrap_or(false));
        let (first, second) = (words.at(0), words.at(1));
        let (min, max, limit) = match by {
            By::Index if limit.1 != -1 => {
                return Err(Error::Invalid(
                    "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                ));
            }
            By::Member if with_scores.is_some_and(|is_asked| *is_asked) => {
                return Err(Error::Invalid(
                    "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
                ));
            }
            By::Index => (first, second, (0, -1)),
            _ if is_reversed => (second, first, limit),
            _ => (first, second, limit),
        };
        Ok(Self { interval: Interval::parse(by, min, max)?, is_reversed, limit })
    }

    fn span(self, set: Scores<'_>) -> Range<usize> {
        let whole = self.interval.span(set);
        let passed = whole.len().min(self.limit.0 as usize);
        let taken = (whole.len() - passed).min(self.limit.1 as usize);
        let start = match self.interval {
            _ if !self.is_reversed => whole.start + passed,
            Interval::Indexes { .. } => set.len() - whole.start - passed - taken,
            _ => whole.end - passed - taken,
        };
        start..start + taken
    }

    /// The most that its members can weigh.
    fn bound(self, shard: Outlook<'_>, key: &[u8]) -> usize {
        let (set, limit) = (scores(shard.get(key)).unwrap_or_default(), self.limit.1 as u64);
        let of_interval = match self.interval {
            Interval::Indexes { start, stop } => {
                shard.heaviest_items(set, widest_span((start, stop)))
            }
            // A command that brings a member into the range counts all its weight as growth.
            Interval::Scores { .. } => {
                shard.with_growth(self.interval.span(set).len() * set.heaviest_item())
            }
            Interval::Members { .. } => usize::MAX,
        };
        of_interval.min(shard.heaviest_items(set, limit))
    }
}

fn parse_get<'a>(
    syntax: &Syntax<'a>,
    fixed: Option<(By, bool)>,
) -> Result<(Key<'a>, Query<'a>, bool), Error> {
    let mut with_scores = false;
    let query = Query::parse(syntax.arguments.skip(2), fixed, Some(&mut with_scores))?;
    Ok((syntax.key(), query, with_scores))
}

fn parse_interval<'a>(syntax: &Syntax<'a>, by: By) -> Result<(Key<'a>, Interval<'a>), Error> {
    Ok((syntax.key(), Interval::parse(by, syntax.word(2), syntax.word(3))?))
}
