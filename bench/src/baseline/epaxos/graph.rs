//! One shard's instances that have not run.
//!
//! Depending on an instance means depending on its origin's earlier ones too.

use std::ops::Range;

use kcensus_codec::ids::BundleId;
use kcensus_engine::ShardId;
use kcensus_engine::protocol::NodeId;

use super::Progress;
use super::search::Search;
use crate::baseline::bundles::{Bundles, Recycle, mark, marked};
use crate::baseline::site::Lane;

/// How many of an origin's instances may wait on one shard. With no limit, a hot shard's component
/// can grow for as long as the load lasts, and never run.
const MAX_IN_FLIGHT: usize = 8;

pub struct Instance {
    pub id: BundleId,
    pub entry: usize,
    pub sequence: u64,
    pub is_committed: bool,
    /// One for each origin at most. Those that had run before they were added are left out.
    pub dependencies: Vec<BundleId>,
}

impl Instance {
    pub fn rank(&self) -> (u64, u8) {
        (self.sequence, self.id.node)
    }

    fn depend_on(&mut self, id: BundleId) {
        match self.dependencies.iter_mut().find(|known| known.node == id.node) {
            Some(known) => *known = id.max(*known),
            None => self.dependencies.push(id),
        }
    }
}

/// Whether depending on `dependency` means depending on `id`.
pub fn covers(dependency: BundleId, id: BundleId) -> bool {
    dependency.node == id.node && dependency.number >= id.number
}

#[derive(Default)]
pub struct Graph {
    /// By origin, then by number.
    instances: Vec<Instance>,
    /// Whether the shard is in the list of those to look at when the turn ends.
    pub is_touched: bool,
}

impl Graph {
    pub fn insert(&mut self, instance: Instance) {
        self.instances.insert(self.after(instance.id), instance);
    }

    pub fn commit(&mut self, id: BundleId) {
        if let Some(position) = self.position(id) {
            self.instances[position].is_committed = true;
        }
    }

    /// Adds to an instance's dependencies those that have not run. `spare` holds empty lists.
    pub fn depend(
        &mut self,
        id: BundleId,
        dependencies: impl IntoIterator<Item = BundleId>,
        bundles: &Bundles<Progress>,
        spare: &mut Vec<Vec<BundleId>>,
    ) {
        let Some(position) = self.position(id) else { return };
        for dependency in dependencies {
            if !self.has_run(dependency, bundles) {
                let instance = &mut self.instances[position];
                if instance.dependencies.capacity() == 0 {
                    instance.dependencies = spare.pop().unwrap_or_default();
                }
                instance.depend_on(dependency);
            }
        }
    }

    /// Each origin's newest instance.
    pub fn newest(&self) -> impl Iterator<Item = BundleId> {
        self.chains().map(|chain| self.instances[chain.end - 1].id)
    }

    /// Moves the first component to `ready`, in order, if all that decides it is committed.
    pub fn take_component(
        &mut self,
        bundles: &Bundles<Progress>,
        search: &mut Search,
        ready: &mut Vec<Instance>,
    ) {
        match &self.instances[..] {
            [] => {}
            [only] => {
                let has_run = |&id| bundles.has_received(id);
                if only.is_committed && only.dependencies.iter().all(has_run) {
                    ready.append(&mut self.instances);
                }
            }
            _ => {
                search.start(self.chains().map(|all| (self.instances[all.start].id.node, all)));
                for members in search.first_component(&mut self.instances, bundles).rev() {
                    ready.extend(self.instances.drain(members));
                }
                ready.sort_unstable_by_key(Instance::rank);
            }
        }
    }

    fn has_run(&self, id: BundleId, bundles: &Bundles<Progress>) -> bool {
        let before = self.instances[..self.after(id)].last();
        bundles.has_received(id) && before.is_none_or(|instance| instance.id.node != id.node)
    }

    fn position(&self, id: BundleId) -> Option<usize> {
        self.after(id).checked_sub(1).filter(|&position| self.instances[position].id == id)
    }

    /// The position of the first instance after `id`.
    fn after(&self, id: BundleId) -> usize {
        self.instances.partition_point(|instance| instance.id <= id)
    }

    /// Where each origin's instances are.
    fn chains(&self) -> impl Iterator<Item = Range<usize>> {
        let mut end = 0;
        std::iter::from_fn(move || {
            let (start, node) = (end, self.instances.get(end)?.id.node);
            end = self.after(BundleId { node, number: u64::MAX });
            Some(start..end)
        })
    }
}

impl Recycle for Graph {
    fn clear(&mut self) {}
}

/// A shard's mark names the last instance that ran, which comes after all the others that did.
impl Lane for Graph {
    type Progress = Progress;
    type Memo = ();

    fn is_idle(&self, _mark: u64) -> bool {
        self.instances.is_empty() && !self.is_touched
    }

    fn is_full(&self, NodeId(node): NodeId) -> bool {
        let after = |number| self.after(BundleId { node, number });
        after(u64::MAX) - after(0) >= MAX_IN_FLIGHT
    }

    fn read_index(&self, marks: &mut Vec<u64>) {
        marks.extend(self.newest().map(mark));
    }

    fn has_reached(&self, bundles: &Bundles<Progress>, _: ShardId, last: u64, mark: u64) -> bool {
        mark == last || self.has_run(marked(mark), bundles)
    }
}
