//! Views: all shards as they were at one instant, read a page at a time while commands go on. An attempt
//! changes several shards in one step, so shards that were saved at different instants make no state.
//!
//! A walk saves the shards in order of id. One that is about to change before the walk has come to it is
//! saved first, or shared if it is large. So a view's memory follows what is written while it is read.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::record::Viewed;
use kcensus_codec::value::{self, Piece};

use super::bundles::RangeSet;
use super::policy;
use super::settings::Settings;
use super::shard_table::ShardTable;
use crate::protocol::{Payload, Time};
use crate::{ShardId, StateMachine};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    Client,
    /// A checkpoint or a peer, which closes the view itself.
    Replica,
}

/// A shard, and how far it had come.
type Head = (ShardId, (Slot, u32));

/// A large shard that is saved in pieces.
#[derive(Clone, Debug)]
struct Shared<S> {
    head: Head,
    state: S,
    /// The state machine's place in it, once it is begun.
    cursor: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Default)]
pub struct Page {
    number: u64,
    pub pieces: Payload,
    /// The bundles that the view settles, packed, if this is its last page.
    settled: Option<Vec<u8>>,
}

impl Page {
    pub fn put_for_client(&self, out: &mut Vec<u8>) {
        let Viewed { number, is_last, pieces, .. } = self.record();
        value::Page { number, is_last, pieces }.put(out);
    }

    pub fn record(&self) -> Viewed<'_> {
        Viewed {
            number: self.number,
            is_last: self.settled.is_some(),
            pieces: List::new(&self.pieces),
            settled: List::new(self.settled.as_deref().unwrap_or_default()),
        }
    }
}

/// Pieces that are saved and not yet read, about a page to each buffer.
#[derive(Clone, Debug, Default)]
struct Saved {
    pages: VecDeque<Vec<u8>>,
    bytes: usize,
    page_bytes: usize,
}

impl Saved {
    fn add(&mut self, (id, (next, done)): Head, state: &[u8], is_whole: bool) {
        let (mut rest, mut is_last) = (state, false);
        while !is_last {
            let state = rest.split_off(..rest.len().min(self.page_bytes)).unwrap_or_default();
            is_last = rest.is_empty();
            if self.pages.back().is_none_or(|page| page.len() >= self.page_bytes) {
                self.pages.push_back(Vec::new());
            }
            let page = self.pages.back_mut().expect("a page was just begun");
            let before = page.len();
            Piece { shard: id.wire(), next, done, is_last: is_last && is_whole, state }.put(page);
            self.bytes += page.len() - before;
        }
    }

    fn has_full_page(&self) -> bool {
        self.pages.len() > 1 || self.pages.front().is_some_and(|page| page.len() >= self.page_bytes)
    }
}

#[derive(Clone, Debug)]
struct View<S> {
    /// The walk's next shard, and those from there on that were saved before their turn.
    cursor: u32,
    early: BTreeSet<ShardId>,
    saved: Saved,
    /// Pieces of these go in `saved`, so others wait in `behind` while one is begun.
    shared: VecDeque<Shared<S>>,
    behind: Saved,
    /// About how much the shared shards no longer share, less what has been read of them since. So writers
    /// are slowed to the reader's pace, and not stopped until it is through a whole shard.
    unshared_bytes: usize,
    pages_read: u64,
    settled: Vec<u8>,
    read_at: Time,
    reader: Reader,
}

impl<S: Default> View<S> {
    fn save<M: StateMachine<Shard = S>>(
        &mut self,
        (machine, scratch): (&M, &mut Vec<u8>),
        head: Head,
        state: &S,
    ) {
        if let Some(state) = M::share(state) {
            return self.shared.push_back(Shared { head, state, cursor: None });
        }
        scratch.clear();
        machine.save(state, scratch);
        let is_busy = self.shared.front().is_some_and(|it| it.cursor.is_some());
        if is_busy { &mut self.behind } else { &mut self.saved }.add(head, scratch, true);
    }

    /// Saves more, until there is a full page or nothing is left.
    fn fill<M: StateMachine<Shard = S>>(
        &mut self,
        (machine, scratch): (&M, &mut Vec<u8>),
        shards: &ShardTable<S>,
    ) {
        let mut walk = shards.walk_from(ShardId(self.cursor), M::prefetch);
        while !self.saved.has_full_page() {
            if let Some(Shared { head, state, cursor }) = self.shared.front_mut() {
                scratch.clear();
                let (cursor, bytes) = (cursor.get_or_insert_default(), self.saved.page_bytes);
                let is_whole = machine.save_piece(state, cursor, bytes, scratch);
                self.saved.add(*head, scratch, is_whole);
                self.unshared_bytes = self.unshared_bytes.saturating_sub(scratch.len());
                if is_whole {
                    self.shared.pop_front();
                    self.saved.pages.append(&mut self.behind.pages);
                    self.saved.bytes += std::mem::take(&mut self.behind.bytes);
                    self.unshared_bytes *= usize::from(!self.shared.is_empty());
                    return;
                }
            } else if let Some((id, shard)) = walk.next().filter(|(id, _)| id.has_data()) {
                self.cursor = id.number() + 1;
                if !self.early.remove(&id) {
                    self.save(
                        (machine, scratch),
                        (id, (shard.next, shards.done(id))),
                        &shard.state,
                    );
                }
            } else {
                self.cursor = ShardId::COUNT;
                return;
            }
        }
    }

    fn extra_bytes(&self) -> usize {
        self.saved.bytes + self.behind.bytes + self.unshared_bytes
    }
}

/// `S` is a shard's state. A view is known by its number.
#[derive(Clone, Debug)]
pub struct Views<S> {
    open: BTreeMap<u64, View<S>>,
    /// Numbers start at random, so that no two boots share one.
    latest: u64,
    scratch: Vec<u8>,
}

impl<S: Default> Views<S> {
    pub fn starting_at(random: u64) -> Self {
        Self { open: BTreeMap::new(), latest: random / 2, scratch: Vec::new() }
    }

    /// Opens a view of the state as it is, in which these bundles have settled.
    pub fn open(
        &mut self,
        (now, settings): (Time, &Settings),
        settled: &RangeSet,
        reader: Reader,
    ) -> u64 {
        let saved = Saved { page_bytes: settings.chunk_bytes.max(1), ..Saved::default() };
        let mut view = View {
            cursor: 0,
            early: BTreeSet::new(),
            behind: saved.clone(),
            saved,
            shared: VecDeque::new(),
            unshared_bytes: 0,
            pages_read: 0,
            settled: Vec::new(),
            read_at: now,
            reader,
        };
        List::pack(settled.iter(), &mut view.settled);
        self.latest += 1;
        self.open.insert(self.latest, view);
        self.latest
    }

    /// Adds a shard that holds no data to a view that has just been opened.
    pub fn add(&mut self, view: u64, head: Head, state: &[u8]) {
        self.open.get_mut(&view).into_iter().for_each(|view| view.saved.add(head, state, true));
    }

    /// To be called before anything of a shard with data changes, by a command of `command_bytes`.
    #[inline]
    pub fn preserve<M: StateMachine<Shard = S>>(
        &mut self,
        (machine, shards): (&M, &ShardTable<S>),
        id: ShardId,
        command_bytes: usize,
    ) {
        if self.open.is_empty() || !id.has_data() {
            return;
        }
        for view in self.open.values_mut() {
            if id.number() >= view.cursor
                && view.early.insert(id)
                && let (Some(shard), version) = (shards.get(id), shards.version(id))
                && version != Default::default()
            {
                view.save((machine, &mut self.scratch), (id, version), &shard.state);
            }
            if view.shared.iter().take(policy::SEARCHED_SHARED_SHARDS).any(|it| it.head.0 == id) {
                view.unshared_bytes += command_bytes + policy::UNSHARED_BYTES_PER_WRITE;
            }
        }
    }

    /// The view's next page, unless it is gone. It is closed after its last.
    pub fn read<M: StateMachine<Shard = S>>(
        &mut self,
        (now, settings): (Time, &Settings),
        (machine, shards): (&M, &ShardTable<S>),
        number: u64,
    ) -> Option<Page> {
        let view = self.open.get_mut(&number)?;
        view.fill((machine, &mut self.scratch), shards);
        let pieces = view.saved.pages.pop_front().unwrap_or_default();
        view.saved.bytes -= pieces.len();
        (view.read_at, view.pages_read) = (now, view.pages_read + 1);
        let pieces = Payload::new(pieces, settings.lent_bytes());
        let mut page = Page { number: view.pages_read - 1, pieces, settled: None };
        if view.cursor == ShardId::COUNT && view.saved.pages.is_empty() && view.shared.is_empty() {
            page.settled = self.open.remove(&number).map(|view| view.settled);
        }
        Some(page)
    }

    /// Whether the view has a page that takes memory until it is read.
    pub fn has_page_ready(&self, view: u64) -> bool {
        self.open.get(&view).is_some_and(|view| view.saved.has_full_page())
    }

    pub fn has_any(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn is_clients(&self, view: u64) -> bool {
        self.open.get(&view).is_some_and(|view| view.reader == Reader::Client)
    }

    pub fn close(&mut self, view: u64) {
        self.open.remove(&view);
    }

    /// For a change to all shards at once, which no view could afford to preserve.
    pub fn close_all(&mut self) {
        self.open.clear();
    }

    /// Closes the views that nobody reads: a client's in time, and any that is over `most_bytes` after
    /// `timeout`. Returns whether any that is left is over that.
    pub fn review(&mut self, now: Time, timeout: Duration, most_bytes: usize) -> bool {
        self.open.retain(|_, view| {
            let unread = now - view.read_at;
            let is_left = view.reader == Reader::Client && unread > policy::CLIENT_VIEW_PATIENCE;
            !is_left && (view.extra_bytes() <= most_bytes || unread <= timeout)
        });
        self.open.values().any(|view| view.extra_bytes() > most_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::consensus::testing::*;

    #[test]
    fn a_view_has_each_shard_once_as_it_was_when_the_view_was_opened() {
        let mut cx = context(0);
        cx.settings.chunk_bytes = 4;
        let write = |views: &mut Views<_>, shards: &mut ShardTable<_>, id, text: &str| {
            views.preserve((&Text, shards), ShardId::new(id), text.len());
            let shard = shards.entry(ShardId::new(id));
            (shard.next, shard.state) = (shard.next.successor(), Vec::from(text));
        };
        let (views, shards, time) = (&mut cx.views, &mut cx.shards, (cx.now, &cx.settings));
        [1, 3, 5].into_iter().for_each(|id| write(views, shards, id, "as it was"));
        let (view, mut seen) =
            (views.open(time, &RangeSet::default(), Reader::Replica), BTreeMap::new());
        while let Some(page) = views.read(time, (&Text, shards), view) {
            for piece in page.record().pieces.iter() {
                seen.entry(piece.shard.0).or_insert_with(Vec::new).extend(piece.state);
            }
            (0..7).for_each(|id| write(views, shards, id, "later"));
        }
        assert_eq!(seen, [1, 3, 5].map(|id| (id, Vec::from("as it was"))).into());
    }
}
