//! The whole state as a view, for a checkpoint or a peer, and back.
//!
//! A view is installed whole or not at all. With half of one, some attempt would have run on one of its shards
//! and not on another, and its votes would be gone: a replica like that could neither go on nor teach others.
//! Each shard then takes the later of its two states, which is the state after all that either replica had run.

use kcensus_codec::ids::{Boot, Slot};
use kcensus_codec::packed::{Item, List};
use kcensus_codec::record::{Saved, Viewed};
use kcensus_codec::value::{FIRST_LANE, Piece, SavedShard};

use super::{Event, Executor, Owners, Staged};
use crate::consensus::context::Context;
use crate::consensus::settings::Settings;
use crate::consensus::views::Reader;
use crate::protocol::FrameError;
use crate::{ShardId, StateMachine};

const UNREADABLE: FrameError = FrameError::Malformed("a shard's state cannot be read");

/// The ordered log's state.
#[derive(Clone, Copy)]
struct Generation {
    floor: Slot,
    is_sealed: bool,
    sweeps: u64,
}

impl Generation {
    fn put(self, out: &mut Vec<u8>) {
        self.floor.put(out);
        self.is_sealed.put(out);
        self.sweeps.put(out);
    }

    fn read(mut bytes: &[u8]) -> Option<Self> {
        let input = &mut bytes;
        Some(Self {
            floor: Item::take(input)?,
            is_sealed: Item::take(input)?,
            sweeps: Item::take(input)?,
        })
    }
}

impl<M: StateMachine> Executor<M> {
    /// Opens a view of all that a replica needs to go on from here.
    pub fn open_view(&self, cx: &mut Context<M::Shard>) -> u64 {
        let view = cx.views.open((cx.now, &cx.settings), cx.bundles.settled(), Reader::Replica);
        let lanes = cx.shards.iter_from(ShardId(FIRST_LANE)).map(|(id, _)| id);
        let mut state = Vec::new();
        for id in [ShardId::ORDERED, ShardId::CONTROL].into_iter().chain(lanes) {
            state.clear();
            match id {
                ShardId::ORDERED => {
                    let (floor, is_sealed) = (cx.shards.floor().0, cx.lending.is_sealed);
                    Generation { floor, is_sealed, sweeps: self.sweeps }.put(&mut state);
                }
                ShardId::CONTROL => self.configurations.save(&mut state),
                _ => self.chains.get(&id).into_iter().for_each(|boot| boot.put(&mut state)),
            }
            cx.views.add(view, (id, cx.shards.version(id)), &state);
        }
        view
    }

    /// The control shard alone, packed.
    pub fn save_control(&self, cx: &Context<M::Shard>) -> Vec<u8> {
        let (mut state, mut packed) = (Vec::new(), Vec::new());
        self.configurations.save(&mut state);
        let (shard, next) = (ShardId::CONTROL.wire(), cx.shards.next(ShardId::CONTROL));
        SavedShard { shard, next, state: &state }.put(&mut packed);
        packed
    }

    /// Takes over, and logs, those of some shards that stand by themselves which are ahead of the ones here.
    pub fn install_alone(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        shards: List<'_, SavedShard<'_>>,
    ) -> Result<(), FrameError> {
        for saved in shards.iter() {
            let id = ShardId::from_wire(saved.shard);
            if self.load(o, id, (saved.next, 0), saved.state)? && o.cx.outbox.is_durable() {
                o.cx.outbox.log(&Saved { shards: List::pack([saved], &mut Vec::new()) });
            }
        }
        self.run(o);
        Ok(())
    }

    pub fn is_staging(&self) -> bool {
        self.staged.pages > 0
    }

    pub fn staged(&self) -> &Staged {
        &self.staged
    }

    pub fn drop_staged(&mut self, settings: &Settings) {
        self.staged.clear(settings);
    }

    /// Keeps and logs a view's next page, without the states that are no news here. The last page installs
    /// the view, and leaves what waited for it to [`Self::on_settled`]. After an error, the state is unusable.
    pub fn stage(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        page: Viewed<'_>,
    ) -> Result<(), FrameError> {
        if page.number == 0 {
            self.drop_staged(&o.cx.settings);
            self.staged.waiting_bytes = o.cx.bundles.bytes();
        }
        if page.number != self.staged.pages {
            return Err(FrameError::Malformed("a page of a view is missing"));
        }
        let mut kept = Vec::with_capacity(page.pieces.bytes().len());
        for piece in page.pieces.iter() {
            let id = ShardId::from_wire(piece.shard);
            let is_news = !id.has_data() || o.cx.shards.version(id) < (piece.next, piece.done);
            Piece { state: if is_news { piece.state } else { &[] }, ..piece }.put(&mut kept);
        }
        o.cx.outbox.log(&Viewed { pieces: List::new(&kept), ..page });
        self.staged.add(List::new(&kept), &o.cx.settings);
        if !page.is_last {
            return Ok(());
        }
        let (mut staged, settings) = (std::mem::take(&mut self.staged), o.cx.settings.clone());
        let installed = self.install(o, &mut staged, &settings);
        staged.clear(&settings);
        installed
    }

    fn install(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        staged: &mut Staged,
        settings: &Settings,
    ) -> Result<(), FrameError> {
        let (mut theirs, mut ids) = (None, Vec::new());
        staged.try_for_each(settings, |Piece { shard, state, .. }| {
            if shard == ShardId::ORDERED.wire() {
                theirs = Generation::read(state);
            }
            if theirs.is_none_or(|it| it.sweeps > self.sweeps) {
                ids.push(ShardId::from_wire(shard));
            }
            Ok(())
        })?;
        let theirs = theirs.ok_or(UNREADABLE)?;
        // A view from before a sweep has shards that are rightly gone from here, and no news of the others.
        let is_outdated = theirs.sweeps < self.sweeps;
        o.cx.views.close_all();
        if theirs.floor > o.cx.shards.floor().0 {
            self.raise_floor(o, theirs.floor, true);
        }
        if theirs.sweeps > self.sweeps {
            self.forget_all_but(o.cx, ids);
            self.sweeps = theirs.sweeps;
            self.machine.set_sweeps(self.sweeps);
        }
        staged.try_for_each(settings, |Piece { shard, next, done, state, .. }| {
            let id = ShardId::from_wire(shard);
            if !(is_outdated && id.can_be_lent()) {
                self.load(o, id, (next, done), state)?;
            }
            Ok(())
        })?;
        self.look_again(o);
        Ok(())
    }

    fn forget_all_but(&mut self, cx: &mut Context<M::Shard>, mut kept: Vec<ShardId>) {
        kept.sort_unstable();
        let blank = self.saved_blank();
        cx.shards.forget(|id, state| {
            // Loading keeps the state machine's totals right.
            kept.binary_search(&id).is_err()
                && (id.is_lane() || self.machine.load(state, &blank).is_ok())
        });
    }

    fn saved_blank(&self) -> Vec<u8> {
        let mut saved = Vec::new();
        self.machine.save(&M::Shard::default(), &mut saved);
        saved
    }

    /// Takes over a shard's state, if it is ahead of the one here. Returns whether it was.
    pub(super) fn load(
        &mut self,
        o: &mut Owners<'_, M::Shard>,
        id: ShardId,
        version: (Slot, u32),
        state: &[u8],
    ) -> Result<bool, FrameError> {
        if version <= o.cx.shards.version(id) {
            return Ok(false);
        }
        let cx = &mut *o.cx;
        match id {
            ShardId::CONTROL => {
                self.configurations.load(state, &cx.settings).map_err(|_| UNREADABLE)?
            }
            ShardId::ORDERED => {
                cx.lending.is_sealed = Generation::read(state).ok_or(UNREADABLE)?.is_sealed;
                self.events.push(Event::TermReached { opening: None });
            }
            _ if id.is_lane() => match Boot::whole(state) {
                Some(boot) => _ = self.chains.insert(id, boot),
                None => _ = self.chains.remove(&id),
            },
            _ => {
                let own = &mut cx.shards.entry(id).state;
                // A large shard's old state goes first, so that the two are not in memory together.
                if state.len() > cx.settings.chunk_bytes {
                    self.machine.load(own, &self.saved_blank()).map_err(|_| UNREADABLE)?;
                }
                self.machine.load(own, state).map_err(|_| UNREADABLE)?
            }
        }
        self.checked.remove(&id);
        self.move_log(o, id, version, true);
        Ok(true)
    }
}
