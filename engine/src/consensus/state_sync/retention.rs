//! Settled bundles, kept for the replicas that may have missed them: until all have settled them, or up
//! to a limit.

use std::collections::VecDeque;

use kcensus_codec::ids::BundleId;
use kcensus_codec::packed::List;
use kcensus_codec::peer::Learn;
use kcensus_codec::value::BundleRange;

use crate::consensus::bundles::{Bundle, RangeSet};
use crate::protocol::{NodeId, Outbox, Payload};

/// A bundle with its decisions.
#[derive(Clone, Debug)]
pub struct Lesson {
    pub id: BundleId,
    undecided: Vec<u8>,
    entries: Payload,
}

impl Lesson {
    pub fn of(bundle: Bundle) -> Self {
        Self { id: bundle.id, undecided: bundle.undecided(), entries: bundle.payload }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.undecided.len() + self.entries.len()
    }

    pub fn send(&self, to: NodeId, outbox: &mut Outbox) {
        let learn = Learn {
            id: self.id,
            except: List::new(&self.undecided),
            entries: List::new(&self.entries),
        };
        outbox.send(to, &self.entries.within(learn));
    }
}

#[derive(Clone, Debug, Default)]
pub struct Retention {
    lessons: VecDeque<Lesson>,
    /// The number of the first.
    first: u64,
    bytes: usize,
    /// Bundles that have settled here but are not kept.
    forgotten: RangeSet,
}

impl Retention {
    pub fn keep(&mut self, bundle: Bundle, most_bytes: usize) {
        self.bytes += self.lessons.push_back_mut(Lesson::of(bundle)).bytes();
        while self.bytes > most_bytes {
            self.forget_first();
        }
    }

    /// Forgets the oldest bundles for as long as every replica has them.
    pub fn release(&mut self, is_shared: impl Fn(BundleId) -> bool) {
        while self.lessons.front().is_some_and(|lesson| is_shared(lesson.id)) {
            self.forget_first();
        }
    }

    pub fn count_as_forgotten(&mut self, bundles: Vec<BundleRange>) {
        self.forgotten.extend(bundles.into_iter());
    }

    /// Whether it keeps all that a replica lacks which has settled these.
    pub fn can_teach(&self, settled: &RangeSet) -> bool {
        settled.includes(&self.forgotten)
    }

    /// The lessons numbered `from..to` that are still kept, with their numbers.
    pub fn between(&self, from: u64, to: u64) -> impl Iterator<Item = (u64, &Lesson)> {
        (from.max(self.first)..to.min(self.end()))
            .map(|number| (number, &self.lessons[(number - self.first) as usize]))
    }

    pub fn end(&self) -> u64 {
        self.first + self.lessons.len() as u64
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn forget_first(&mut self) {
        if let Some(lesson) = self.lessons.pop_front() {
            (self.first, self.bytes) = (self.first + 1, self.bytes - lesson.bytes());
            self.forgotten.insert(lesson.id);
        }
    }
}
