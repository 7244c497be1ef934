//! The nodes of a rope: a B-tree that counts its records, and packs them in its leaves.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Packed;
use crate::store::encoding::Operand;

/// A leaf is searched from its start, and copied when it changes. Only one that holds a single
/// record, or all of a small rope, is longer than this.
pub(super) const LEAF_BYTES: usize = 512;
const BRANCH_NODES: usize = 32;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    body: Body,
    pub(super) len: usize,
    pub(super) bytes: usize,
    /// No record is longer. It is at least [`LEAF_BYTES`], so that it seldom changes.
    pub(super) longest: usize,
    /// How the first record starts, so that a search need not visit the nodes that it passes.
    lead: [u8; 8],
}

#[derive(Clone, Debug)]
enum Body {
    Leaf(Arc<[u8]>),
    /// None of them is empty, and all are of one height.
    Branch(Arc<Vec<Node>>),
}

impl Default for Node {
    fn default() -> Self {
        Self { body: Body::Leaf(Arc::default()), len: 0, bytes: 0, longest: 0, lead: [0; 8] }
    }
}

impl Node {
    pub(super) fn new(records: Packed<'_>) -> Self {
        if records.is_small() { Self::leaf(records) } else { Self::over(chop(records, LEAF_BYTES)) }
    }

    fn leaf(Packed { bytes, len }: Packed<'_>) -> Self {
        let (first, mut lead) = (<&[u8]>::read(&mut &*bytes).unwrap_or_default(), [0; 8]);
        lead.iter_mut().zip(first).for_each(|(to, from)| *to = *from);
        let longest = bytes.len().max(LEAF_BYTES);
        Self { body: Body::Leaf(bytes.into()), len, bytes: bytes.len(), longest, lead }
    }

    fn branch(nodes: Vec<Self>) -> Self {
        Self {
            len: nodes.iter().map(|node| node.len).sum(),
            bytes: nodes.iter().map(|node| node.bytes).sum(),
            longest: nodes.iter().map(|node| node.longest).max().unwrap_or(0),
            lead: nodes.first().map_or([0; 8], |node| node.lead),
            body: Body::Branch(Arc::new(nodes)),
        }
    }

    /// The root of a tree over nodes of one height.
    fn over(mut nodes: Vec<Self>) -> Self {
        while nodes.len() > 1 {
            nodes = group(nodes);
        }
        nodes.pop().unwrap_or_default()
    }

    /// The records, if it is a leaf.
    pub(super) fn packed(&self) -> Option<Packed<'_>> {
        match &self.body {
            Body::Leaf(bytes) => Some(Packed { bytes, len: self.len }),
            Body::Branch(_) => None,
        }
    }

    /// The leaf that holds a place, and the place within it. `size` says what places count.
    #[inline]
    pub(super) fn leaf_at(&self, mut at: usize, size: fn(&Self) -> usize) -> (Packed<'_>, usize) {
        let mut node = self;
        loop {
            match &node.body {
                Body::Leaf(bytes) => return (Packed { bytes, len: node.len }, at),
                Body::Branch(nodes) => node = &nodes[locate(nodes, &mut at, size)],
            }
        }
    }

    /// How many bytes the records before an index take.
    pub(super) fn bytes_before(&self, mut at: usize) -> usize {
        match &self.body {
            Body::Leaf(bytes) => Packed { bytes, len: self.len }.split_at(at).0.bytes.len(),
            Body::Branch(nodes) => {
                let index = locate(nodes, &mut at, |node| node.len);
                let passed: usize = nodes[..index].iter().map(|node| node.bytes).sum();
                passed + nodes[index].bytes_before(at)
            }
        }
    }

    /// The last leaf whose first record comes before some place, or else the first leaf; and how many
    /// records come before that leaf. The place is as for [`super::Records::partition`].
    #[inline]
    pub(super) fn leaf_before<const N: usize>(
        &self,
        lead: [u8; N],
        is_before: &impl Fn(&[u8]) -> bool,
    ) -> (Packed<'_>, usize) {
        let starts_before = |node: &Self| match node.lead[..N].cmp(&lead) {
            std::cmp::Ordering::Equal => {
                let first = node.leaf_at(0, |node| node.len).0.iter().next();
                first.and_then(|record| record.get(N..)).is_some_and(is_before)
            }
            order => order.is_lt(),
        };
        let (mut node, mut passed) = (self, 0);
        loop {
            match &node.body {
                Body::Leaf(bytes) => return (Packed { bytes, len: node.len }, passed),
                Body::Branch(nodes) => {
                    let index = nodes[1..].partition_point(starts_before);
                    passed += nodes[..index].iter().map(|node| node.len).sum::<usize>();
                    node = &nodes[index];
                }
            }
        }
    }

    /// In a root, puts `new` in place of `count` records from `at` on, or of those that share a leaf
    /// with the first.
    pub(super) fn splice_root(&mut self, at: usize, count: usize, new: Packed<'_>) {
        if let Some(nodes) = self.splice(at, count, new, true) {
            *self = Self::over(nodes);
        }
        while let Body::Branch(nodes) = &self.body
            && nodes.len() <= 1
        {
            *self = nodes.first().cloned().unwrap_or_default();
        }
    }

    /// Returns the nodes that must take its place, if it has outgrown it.
    fn splice(
        &mut self,
        mut at: usize,
        count: usize,
        new: Packed<'_>,
        is_root: bool,
    ) -> Option<Vec<Self>> {
        let Body::Branch(nodes) = &mut self.body else {
            return self.splice_leaf(at, count, new, is_root);
        };
        let nodes = Arc::make_mut(nodes);
        let index = locate(nodes, &mut at, |node| node.len);
        let Self { len, bytes, longest, .. } = nodes[index];
        if let Some(pieces) = nodes[index].splice(at, count, new, false) {
            nodes.splice(index..=index, pieces);
        } else if nodes[index].longest == longest && (count == 0 || !is_thin(nodes, index)) {
            self.len = self.len + nodes[index].len - len;
            self.bytes = self.bytes + nodes[index].bytes - bytes;
            self.lead = nodes[0].lead;
            return None;
        }
        nodes.retain(|node| node.len > 0);
        nodes.dedup_by(|next, node| node.absorb(next));
        let nodes = std::mem::take(nodes);
        if nodes.len() > BRANCH_NODES {
            return Some(group(nodes));
        }
        *self = Self::branch(nodes);
        None
    }

    fn splice_leaf(
        &mut self,
        at: usize,
        count: usize,
        new: Packed<'_>,
        is_root: bool,
    ) -> Option<Vec<Self>> {
        let old = self.packed()?;
        let (before, rest) = old.split_at(at);
        let after = rest.split_at(count).1;
        let len = before.len + new.len + after.len;
        let bytes = before.bytes.len() + new.bytes.len() + after.bytes.len();
        let fits = is_leaf_sized(len, bytes) || is_root && super::is_small(len, bytes);
        // What grows at an end leaves full leaves behind it.
        let is_at_an_end = count == 0 && (before.len == 0 || after.len == 0) && old.len > 0;
        if !fits && is_at_an_end && is_leaf_sized(old.len, old.bytes.len()) {
            let mut leaves = chop(new, LEAF_BYTES);
            leaves.insert(if before.len == 0 { leaves.len() } else { 0 }, self.clone());
            return Some(leaves);
        }
        let mut joined = SmallVec::<[u8; 2 * LEAF_BYTES]>::with_capacity(bytes);
        [before, new, after].iter().for_each(|part| joined.extend_from_slice(part.bytes));
        let joined = Packed { bytes: &joined, len };
        if !fits {
            return Some(chop(joined, LEAF_BYTES * 2 / 3));
        }
        *self = Self::leaf(joined);
        None
    }

    /// Whether two neighbours would be one node with room to spare.
    fn fits_with(&self, next: &Self) -> bool {
        match (&self.body, &next.body) {
            (Body::Branch(own), Body::Branch(more)) => {
                own.len() + more.len() <= BRANCH_NODES * 3 / 4
            }
            _ => self.bytes + next.bytes <= LEAF_BYTES * 3 / 4,
        }
    }

    /// Takes in its neighbour's records if they fit, and returns whether they did.
    fn absorb(&mut self, next: &Self) -> bool {
        *self = match (&self.body, &next.body) {
            _ if !self.fits_with(next) => return false,
            (Body::Branch(own), Body::Branch(more)) => Self::branch([&own[..], more].concat()),
            (Body::Leaf(own), Body::Leaf(more)) => {
                Self::leaf(Packed { bytes: &[&own[..], more].concat(), len: self.len + next.len })
            }
            _ => return false,
        };
        true
    }
}

fn is_leaf_sized(len: usize, bytes: usize) -> bool {
    bytes <= LEAF_BYTES || len == 1
}

/// Which of some nodes holds a place, which becomes one within that node. The last holds the end.
#[inline]
fn locate(nodes: &[Node], at: &mut usize, size: fn(&Node) -> usize) -> usize {
    let mut index = 0;
    while index + 1 < nodes.len() && *at >= size(&nodes[index]) {
        *at -= size(&nodes[index]);
        index += 1;
    }
    index
}

/// Whether a node is empty, or should join a neighbour.
fn is_thin(nodes: &[Node], index: usize) -> bool {
    let around = &nodes[index.saturating_sub(1)..nodes.len().min(index + 2)];
    nodes[index].len == 0 || around.windows(2).any(|pair| pair[0].fits_with(&pair[1]))
}

fn chop(records: Packed<'_>, bytes: usize) -> Vec<Node> {
    records.runs(bytes).map(Node::leaf).collect()
}

/// As few branches as hold some nodes, all about as full.
fn group(nodes: Vec<Node>) -> Vec<Node> {
    let (branches, mut nodes) = (nodes.len().div_ceil(BRANCH_NODES), nodes.into_iter());
    let branch = |left: usize| {
        let share = nodes.len().div_ceil(left);
        Node::branch(nodes.by_ref().take(share).collect())
    };
    (1..=branches).rev().map(branch).collect()
}

#[cfg(test)]
impl Node {
    /// Checks all that a node keeps of those below it. Returns its height, and how many leaves it has.
    pub(super) fn check(&self) -> (usize, usize) {
        let (fresh, shape) = match &self.body {
            Body::Leaf(bytes) => (Self::leaf(Packed::count(bytes)), (0, 1)),
            Body::Branch(nodes) => {
                assert!(nodes.len() <= BRANCH_NODES && nodes.iter().all(|node| node.len > 0));
                let mut leaves = nodes.iter().filter(|node| node.packed().is_some());
                assert!(leaves.all(|leaf| is_leaf_sized(leaf.len, leaf.bytes)));
                let shapes: Vec<_> = nodes.iter().map(Self::check).collect();
                assert!(shapes.iter().all(|shape| shape.0 == shapes[0].0));
                (
                    Self::branch(nodes.to_vec()),
                    (shapes[0].0 + 1, shapes.iter().map(|it| it.1).sum()),
                )
            }
        };
        assert_eq!((self.len, self.bytes, self.lead), (fresh.len, fresh.bytes, fresh.lead));
        assert!(self.len == 0 || self.longest == fresh.longest);
        shape
    }
}
