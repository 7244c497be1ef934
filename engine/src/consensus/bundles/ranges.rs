//! Sets of bundle ids. Bundles settle nearly in order, so a few ranges per node hold them all, and
//! a bundle that was lost everywhere leaves only a harmless hole.

use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_codec::value::BundleRange;

#[derive(Clone, Copy, Debug)]
struct Range {
    node: u8,
    start: u64,
    end: u64,
    /// The set's version when this range last grew.
    version: u64,
}

/// Sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default)]
pub struct RangeSet {
    ranges: Vec<Range>,
    version: u64,
}

impl RangeSet {
    pub fn from_list(list: List<'_, BundleRange>) -> Self {
        let mut set = Self::default();
        set.extend(list.iter());
        set
    }

    pub fn contains(&self, id: BundleId) -> bool {
        self.covers(id.node, id.number, id.number + 1)
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.ranges.iter().all(|range| self.covers(range.node, range.start, range.end))
    }

    pub fn insert(&mut self, id: BundleId) {
        self.add(id.node, id.number, id.number + 1);
    }

    pub fn extend(&mut self, ranges: impl Iterator<Item = BundleRange>) {
        for range in ranges {
            self.add(range.node, range.start, range.start.saturating_add(range.count));
        }
    }

    /// The ranges of this set that `other` lacks.
    pub fn without(&self, other: &Self) -> Vec<BundleRange> {
        let mut rest = Vec::new();
        for &Range { node, mut start, end, .. } in &self.ranges {
            let holes = other.ranges[other.first_reaching(node, start)..].iter();
            for hole in holes.take_while(|hole| hole.node == node && hole.start < end) {
                rest.push(BundleRange { node, start, count: hole.start.saturating_sub(start) });
                start = hole.end;
            }
            rest.push(BundleRange { node, start, count: end.saturating_sub(start) });
        }
        rest.retain(|range| range.count > 0);
        rest
    }

    /// Grows whenever the set does.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn iter(&self) -> impl Iterator<Item = BundleRange> {
        self.grown_since(0)
    }

    pub fn grown_since(&self, version: u64) -> impl Iterator<Item = BundleRange> {
        let grown = self.ranges.iter().filter(move |range| range.version > version);
        grown.map(|&Range { node, start, end, .. }| BundleRange { node, start, count: end - start })
    }

    /// The position of the first range of `node` that reaches `start`.
    fn first_reaching(&self, node: u8, start: u64) -> usize {
        self.ranges.partition_point(|range| (range.node, range.end) < (node, start))
    }

    fn covers(&self, node: u8, start: u64, end: u64) -> bool {
        self.covers_at(self.first_reaching(node, start), node, start, end)
    }

    fn covers_at(&self, position: usize, node: u8, start: u64, end: u64) -> bool {
        let range = self.ranges.get(position);
        range.is_some_and(|range| range.node == node && range.start <= start && end <= range.end)
    }

    fn add(&mut self, node: u8, start: u64, end: u64) {
        let first = self.first_reaching(node, start);
        if start == end || self.covers_at(first, node, start, end) {
            return;
        }
        self.version += 1;
        let mut merged = Range { node, start, end, version: self.version };
        let mut last = first;
        while let Some(range) = self.ranges.get(last).filter(|r| r.node == node && r.start <= end) {
            merged.start = merged.start.min(range.start);
            merged.end = merged.end.max(range.end);
            last += 1;
        }
        if first == last {
            self.ranges.insert(first, merged);
        } else {
            self.ranges[first] = merged;
            self.ranges.drain(first + 1..last);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn behaves_as_a_set_and_its_changes_rebuild_it() {
        let mut random = StdRng::seed_from_u64(2);
        let (mut set, mut copy) = (RangeSet::default(), RangeSet::default());
        let mut model = BTreeSet::new();
        for _ in 0..300 {
            let (node, start) = (random.random_range(0..3), random.random_range(0..200));
            let range = BundleRange { node, start, count: random.random_range(0..4) };
            let (before, size) = (set.version(), model.len());
            set.extend([range].into_iter());
            model.extend((start..start + range.count).map(|number| BundleId { node, number }));
            assert_eq!(copy.includes(&set), model.len() == size);
            let new: u64 = set.without(&copy).iter().map(|range| range.count).sum();
            assert_eq!(new as usize, model.len() - size);
            copy.extend(set.grown_since(before));
            assert!(copy.includes(&set) && set.includes(&copy));
            for (node, number) in (0..3).flat_map(|node| (0..205).map(move |at| (node, at))) {
                let id = BundleId { node, number };
                assert_eq!(set.contains(id), model.contains(&id));
            }
        }
    }
}
