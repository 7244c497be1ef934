//! The pages of a view that is not whole yet. All but the latest few wait outside the process's memory.

use std::ops::Range;

use kcensus_codec::ids::Slot;
use kcensus_codec::packed::{Item, List};
use kcensus_codec::value::{Piece, Shard};

use crate::ShardId;
use crate::consensus::settings::Settings;
use crate::protocol::FrameError;

/// Some of the staged bytes.
#[derive(Clone, Debug)]
struct Extent {
    range: Range<usize>,
    /// The one shard whose bare state they are. Otherwise they are packed pieces, each a whole shard.
    shard: Option<(Shard, Slot, u32)>,
}

#[derive(Clone, Debug, Default)]
pub struct Staged {
    pub pages: u64,
    /// The shard that came last, which tells about how far the view's walk has come.
    pub latest: ShardId,
    /// The size of the bundles that were waiting when its first page came.
    pub waiting_bytes: usize,
    extents: Vec<Extent>,
    /// Whether the last extent's shard has more pieces to come.
    is_unfinished: bool,
    /// So many bytes are in the spool, and these follow them.
    spooled: usize,
    held: Vec<u8>,
}

impl Staged {
    pub fn bytes(&self) -> usize {
        self.spooled + self.held.len()
    }

    pub fn add(&mut self, pieces: List<'_, Piece<'_>>, settings: &Settings) {
        let extents = self.extents.len();
        for piece in pieces.iter() {
            let (start, is_whole) = (self.bytes(), piece.is_last && !self.is_unfinished);
            let goes_on_packing =
                self.extents[extents..].last().is_some_and(|it| it.shard.is_none());
            if !(self.is_unfinished || is_whole && goes_on_packing) {
                let shard = (!is_whole).then_some((piece.shard, piece.next, piece.done));
                self.extents.push(Extent { range: start..start, shard });
            }
            if is_whole {
                piece.put(&mut self.held)
            } else {
                self.held.extend(piece.state)
            }
            let end = self.bytes();
            self.extents.last_mut().expect("the piece has one").range.end = end;
            (self.is_unfinished, self.latest) = (!piece.is_last, ShardId::from_wire(piece.shard));
        }
        self.pages += 1;
        if self.held.len() > settings.staged_bytes {
            self.spill(settings);
        }
    }

    /// Visits each whole shard.
    pub fn try_for_each(
        &mut self,
        settings: &Settings,
        mut visit: impl FnMut(Piece<'_>) -> Result<(), FrameError>,
    ) -> Result<(), FrameError> {
        if self.spooled > 0 {
            self.spill(settings);
        }
        for Extent { range, shard } in &self.extents {
            let (spooled, joined);
            let held = &self.held
                [range.start.saturating_sub(self.spooled)..range.end.saturating_sub(self.spooled)];
            let bytes = if let Some(spool) = &settings.spool
                && range.start < range.end.min(self.spooled)
            {
                spooled = spool.read(range.start..range.end.min(self.spooled));
                joined = (!held.is_empty()).then(|| [(*spooled).as_ref(), held].concat());
                joined.as_deref().unwrap_or((*spooled).as_ref())
            } else {
                held
            };
            match *shard {
                Some((shard, next, done)) => {
                    visit(Piece { shard, next, done, is_last: true, state: bytes })?
                }
                None => List::new(bytes).iter().try_for_each(&mut visit)?,
            }
        }
        Ok(())
    }

    pub fn clear(&mut self, settings: &Settings) {
        if std::mem::take(self).spooled > 0 {
            settings.spool.iter().for_each(|spool| spool.clear());
        }
    }

    /// With a full disk they stay in memory, so that the replica can still start.
    fn spill(&mut self, settings: &Settings) {
        if settings.spool.as_ref().is_some_and(|spool| spool.write(self.spooled, &self.held)) {
            self.spooled += self.held.len();
            self.held.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use super::*;
    use crate::consensus::Spool;
    use crate::consensus::testing::context;

    /// Holds so many bytes.
    #[derive(Debug)]
    struct Small(Mutex<Vec<u8>>, usize);

    impl Spool for Small {
        fn write(&self, offset: usize, bytes: &[u8]) -> bool {
            let fits = offset + bytes.len() <= self.1;
            fits.then(|| self.0.lock().unwrap().extend(bytes)).is_some()
        }

        fn read(&self, range: Range<usize>) -> Box<dyn AsRef<[u8]>> {
            Box::new(self.0.lock().unwrap()[range].to_vec())
        }

        fn clear(&self) {
            self.0.lock().unwrap().clear();
        }
    }

    #[test]
    fn pages_leave_memory_while_the_spool_has_room_and_come_back_as_whole_shards() {
        let pages: [&[(u32, &str, bool)]; 4] = [
            &[(1, "a", true), (2, "", true), (3, "a long", false)],
            &[(3, " and longer", false)],
            &[(3, " state", true), (4, "b", true), (5, "", false)],
            &[(5, "", true), (6, "c", true)],
        ];
        for room in 0..80 {
            let (mut staged, spool) = (Staged::default(), Arc::new(Small(Mutex::default(), room)));
            let settings = context(0).settings;
            let settings = Settings { staged_bytes: 8, spool: Some(spool.clone()), ..settings };
            for page in pages {
                let pieces = page.iter().map(|&(shard, state, is_last)| Piece {
                    shard: Shard(shard),
                    next: Slot(1),
                    done: 0,
                    is_last,
                    state: state.as_bytes(),
                });
                staged.add(List::pack(pieces, &mut Vec::new()), &settings);
                assert!(staged.held.len() <= 8 || staged.bytes() > room);
            }
            let mut found = String::new();
            let visit = |it: Piece<'_>| {
                found += &format!("{}={};", it.shard.0, str::from_utf8(it.state).unwrap());
                Ok(())
            };
            staged.try_for_each(&settings, visit).unwrap();
            assert_eq!(found, "1=a;2=;3=a long and longer state;4=b;5=;6=c;");
            staged.clear(&settings);
            assert!(spool.0.lock().unwrap().is_empty());
        }
    }
}
