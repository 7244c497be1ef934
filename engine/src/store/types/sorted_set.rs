//! Sorted sets. A record is a [`Score`] and then a member, and they are in order of their bytes.
//!
//! A large one also keeps its records by member, each after the rank that a set would give it. That
//! index is not saved.

use std::ops::Range;

use super::collection::{Collection, Items, Kind};
use super::set::{RANK_BYTES, rank};
use super::{FLAT_WEIGHT, ValueType};
use crate::store::double;
use crate::store::rope::{Packed, Packer, Records, Rope};

const SCORE_BYTES: usize = size_of::<Score>();
/// What a member weighs besides its record, which is counted twice.
const MEMBER_WEIGHT: usize = 32;

pub(crate) type SortedSet = Collection<Scored>;
pub(crate) type Scores<'a> = Items<'a, Scored>;

/// A double that is neither NaN nor minus zero, with its bits so changed that they sort as it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Score(u64);

impl Score {
    const SIGN: u64 = 1 << 63;

    /// NaN becomes zero.
    #[inline]
    pub fn new(number: f64) -> Self {
        let bits = if number.is_nan() || number == 0.0 { 0 } else { number.to_bits() };
        Self(if bits & Self::SIGN == 0 { bits | Self::SIGN } else { !bits })
    }

    #[inline]
    pub fn get(self) -> f64 {
        f64::from_bits(if self.0 & Self::SIGN == 0 { !self.0 } else { self.0 & !Self::SIGN })
    }

    /// A place among scores, for [`Scores::count_below`]: just before this one, or just after it.
    pub fn edge(self, is_after: bool) -> u64 {
        self.0 + u64::from(is_after)
    }

    #[inline]
    pub fn bytes(self) -> [u8; SCORE_BYTES] {
        self.0.to_be_bytes()
    }

    /// The score and the member of a record, if it is one.
    #[inline]
    pub fn split(record: &[u8]) -> Option<(Self, &[u8])> {
        Some(pair(record)).filter(|(score, _)| record.starts_with(&Self::new(score.get()).bytes()))
    }
}

#[inline]
fn pair(record: &[u8]) -> (Score, &[u8]) {
    let (score, member) = record.split_first_chunk().unwrap_or((&[0; SCORE_BYTES], b""));
    (Score(u64::from_be_bytes(*score)), member)
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scored {
    /// It is there exactly if the set [`is_large`], so that every replica scans in one order.
    by_member: Option<Rope>,
}

fn is_large(records: Records<'_>) -> bool {
    Scored::weight(records.len(), records.bytes()) > FLAT_WEIGHT
}

/// Each member after its rank and before its score, in order.
fn by_member(records: Records<'_>) -> Vec<([u8; RANK_BYTES], &[u8], Score)> {
    let ranked = records.iter().map(pair).map(|(score, member)| (rank(member), member, score));
    let mut ranked = Vec::from_iter(ranked);
    ranked.sort_unstable();
    ranked
}

#[inline]
fn find_member(index: &Rope, member: &[u8]) -> Result<(usize, Score), usize> {
    let found = index.records().search(rank(member), |record| pair(record).1.cmp(member));
    found.map(|(at, record)| (at, pair(record).0))
}

impl Kind for Scored {
    const NAME: &str = "zset";

    fn new(records: Records<'_>) -> Self {
        let index = || {
            let mut index = Packer::default();
            for (rank, member, score) in by_member(records) {
                index.push(&[&rank, &score.bytes(), member]);
            }
            Rope::new(index.packed())
        };
        Self { by_member: is_large(records).then(index) }
    }

    fn weight(len: usize, bytes: usize) -> usize {
        2 * bytes + len * MEMBER_WEIGHT
    }

    fn are_valid(records: Records<'_>) -> bool {
        records.iter().all(|record| Score::split(record).is_some())
            && records.iter().is_sorted()
            && by_member(records).windows(2).all(|two| two[0].1 != two[1].1)
    }

    fn rebuild(scores: Scores<'_>, key: &[u8], send: &mut dyn FnMut(&[&[u8]])) {
        for batch in scores.batches() {
            let pairs = batch.into_iter().map(pair);
            let pairs = Vec::from_iter(pairs.map(|it| (double::format(it.0.get()), it.1)));
            let words = pairs.iter().flat_map(|(score, member)| [&score[..], member]);
            send(&Vec::from_iter([b"ZADD", key].into_iter().chain(words)));
        }
    }
}

impl<'a> Scores<'a> {
    fn index(self) -> Option<&'a Rope> {
        self.kind?.by_member.as_ref()
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<Score> {
        match self.index() {
            Some(index) => find_member(index, member).ok().map(|found| found.1),
            None => self.iter().find(|pair| pair.1 == member).map(|pair| pair.0),
        }
    }

    /// How many members come before this one, if it has this score.
    #[inline]
    pub fn place(self, score: Score, member: &[u8]) -> usize {
        self.records.partition(score.bytes(), |own| own < member).0
    }

    /// How many scores come before a [`Score::edge`].
    pub fn count_below(self, edge: u64) -> usize {
        self.records.partition(edge.to_be_bytes(), |_| false).0
    }

    /// How many members at the start pass a test, if all that do are there. It halves by index, so
    /// even where they are not, the answer does not depend on the shape.
    pub fn count_while(self, passes: impl Fn(&[u8]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) =
                if passes(self.at(middle).1) { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    /// The pair at an index that there is.
    pub fn at(self, index: usize) -> (Score, &'a [u8]) {
        pair(self.records.get(index).unwrap_or_default())
    }

    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = (Score, &'a [u8])> + Clone {
        self.range(0..self.len(), false)
    }

    #[inline]
    pub fn range(
        self,
        range: Range<usize>,
        is_reversed: bool,
    ) -> impl ExactSizeIterator<Item = (Score, &'a [u8])> + Clone {
        self.records.range(range, is_reversed).map(pair)
    }

    /// As [`Records::scan`]. A small set is visited to its end, in order of score.
    pub fn scan(self, from: u64, mut visit: impl FnMut((Score, &'a [u8])) -> bool) -> Option<u64> {
        if let Some(index) = self.index() {
            return index.records().scan(from, |record| visit(pair(record)));
        }
        let is_ahead = |member| u64::from(u32::from_be_bytes(rank(member))) >= from;
        self.iter().filter(|pair| is_ahead(pair.1)).for_each(|pair| _ = visit(pair));
        None
    }
}

/// No member may come twice.
impl<'m> FromIterator<(Score, &'m [u8])> for SortedSet {
    fn from_iter<I: IntoIterator<Item = (Score, &'m [u8])>>(pairs: I) -> Self {
        let (mut pairs, mut records) = (Vec::from_iter(pairs), Packer::default());
        pairs.sort_unstable();
        pairs.iter().for_each(|(score, member)| records.push(&[&score.bytes(), member]));
        Self::of_records(records.packed())
    }
}

impl SortedSet {
    /// Gives a member the score that `change` makes of its old one, where `None` stands for not being
    /// in the set. Returns both.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        change: impl FnOnce(Option<Score>) -> Option<Score>,
    ) -> (Option<Score>, Option<Score>) {
        let found = self.kind.by_member.as_ref().map(|index| find_member(index, member));
        let old = found.map_or_else(|| self.view().score(member), |it| it.ok().map(|it| it.1));
        let new = change(old);
        if new == old {
            return (old, new);
        }
        if let Some((index, found)) = self.kind.by_member.as_mut().zip(found) {
            let record = new.map(|score| Packer::of(&[&rank(member), &score.bytes(), member]));
            let range = found.map_or_else(|at| at..at, |(at, _)| at..at + 1);
            index.splice(range, record.unwrap_or_default().packed());
        }
        if let Some(at) = old.map(|score| self.view().place(score, member)) {
            self.replace(at..at + 1, Packed::default());
        }
        if let Some(score) = new {
            let at = self.view().place(score, member);
            self.replace(at..at, Packer::of(&[&score.bytes(), member]).packed());
        }
        self.fit_index();
        (old, new)
    }

    /// Removes a range of its members. That reads what stays or what goes, whichever weighs less.
    pub fn remove_range(&mut self, range: Range<usize>) {
        if self.is_mostly(range.clone()) {
            let kept = [0..range.start, range.end..self.len()];
            *self = kept.into_iter().flat_map(|kept| self.view().range(kept, false)).collect();
            return;
        }
        if let Some(index) = &mut self.kind.by_member {
            for (_, member) in self.rope.records().range(range.clone(), false).map(pair) {
                if let Ok((at, _)) = find_member(index, member) {
                    index.splice(at..at + 1, Packed::default());
                }
            }
        }
        self.replace(range, Packed::default());
        self.fit_index();
    }

    #[inline]
    fn fit_index(&mut self) {
        if self.kind.by_member.is_some() != is_large(self.rope.records()) {
            self.kind = Scored::new(self.rope.records());
        }
    }
}
