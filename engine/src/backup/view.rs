//! Reading all of a cluster's keys as they were at one instant, from a view that a replica holds.

use kcensus_codec::packed::{Item, List};
use kcensus_codec::resp::Value;
use kcensus_codec::value::{Page, Piece, Shard};

use super::spill::Spill;
use super::{Error, RETRIES, is_try_again, refused};
use crate::ShardId;
use crate::client::Client;

/// A page takes a round trip to the node, so many are asked for ahead.
const PAGES_AHEAD: usize = 32;

/// Calls `visit` with the saved form of each shard that has one.
pub fn read(
    client: &mut Client,
    mut progress: impl FnMut(usize),
    mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let name = open(client)?;
    let ask = |client: &mut Client| client.send(&[&b"KCENSUS"[..], b"DUMP", &name]);
    (0..PAGES_AHEAD).for_each(|_| ask(client));
    let (mut joiner, mut failures) = (Joiner::default(), 0);
    loop {
        match client.receive()? {
            // If it did take a page, the next one shows the gap.
            reply if is_try_again(&reply) && failures < RETRIES * PAGES_AHEAD => failures += 1,
            Value::Bulk(page) if joiner.add(&page, &mut visit)? => break,
            Value::Bulk(page) => {
                failures = 0;
                progress(page.len());
            }
            reply => return Err(refused(reply)),
        }
        ask(client);
    }
    // The requests beyond the last page find the view gone.
    (1..PAGES_AHEAD).try_for_each(|_| client.receive().map(drop))?;
    Ok(())
}

/// The same for pages that are at hand.
pub fn join(
    mut pages: impl Iterator<Item = Vec<u8>>,
    mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut joiner = Joiner::default();
    while !joiner.add(&pages.next().ok_or(Error::LostPage(joiner.next_page))?, &mut visit)? {}
    Ok(())
}

fn open(client: &mut Client) -> Result<Vec<u8>, Error> {
    let mut retries_left = RETRIES;
    loop {
        match client.call(&["KCENSUS", "DUMP"])? {
            Value::Bulk(name) => return Ok(name),
            reply if is_try_again(&reply) && retries_left > 0 => retries_left -= 1,
            reply => return Err(refused(reply)),
        }
    }
}

/// Makes whole shards of a view's pages.
#[derive(Default)]
struct Joiner {
    next_page: u64,
    /// The shard whose last piece has yet to come, and its pieces so far.
    unfinished: Option<Shard>,
    saved: Spill,
}

impl Joiner {
    /// Returns whether that was the last page.
    fn add(
        &mut self,
        mut bytes: &[u8],
        visit: &mut impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<bool, Error> {
        let page = Page::take(&mut bytes).filter(|_| bytes.is_empty()).ok_or(Error::Garbled)?;
        if page.number != self.next_page {
            return Err(Error::LostPage(self.next_page));
        }
        self.next_page += 1;
        for piece in List::<Piece<'_>>::check(page.pieces.bytes()).ok_or(Error::Garbled)?.iter() {
            if *self.unfinished.get_or_insert(piece.shard) != piece.shard {
                return Err(Error::Garbled);
            }
            self.saved.append(piece.state).map_err(Error::Temporary)?;
            if piece.is_last {
                let has_data = ShardId::from_wire(piece.shard).has_data();
                let read = |saved: &[u8]| {
                    if has_data && !saved.is_empty() { visit(saved) } else { Ok(()) }
                };
                self.saved.drain(read).map_err(Error::Temporary)??;
                self.unfinished = None;
            }
        }
        if page.is_last && self.unfinished.is_some() {
            return Err(Error::Garbled);
        }
        Ok(page.is_last)
    }
}

#[cfg(test)]
mod tests {
    use kcensus_codec::ids::Slot;
    use kcensus_codec::value::CONTROL_SHARD;

    use super::*;

    /// Each piece is a shard, its bytes, and whether they are its last.
    fn page(number: u64, is_last: bool, pieces: &[(u32, &str, bool)]) -> Vec<u8> {
        let pieces = pieces.iter().map(|&(shard, state, is_last)| Piece {
            shard: Shard(shard),
            next: Slot(1),
            done: 0,
            is_last,
            state: state.as_bytes(),
        });
        let mut bytes = Vec::new();
        Page { number, is_last, pieces: List::pack(pieces, &mut Vec::new()) }.put(&mut bytes);
        bytes
    }

    fn join(pages: &[Vec<u8>]) -> Result<Vec<String>, Error> {
        let (mut joiner, mut shards) = (Joiner::default(), Vec::new());
        let mut visit = |saved: &[u8]| {
            shards.push(saved.escape_ascii().to_string());
            Ok(())
        };
        for (count, page) in (1..).zip(pages) {
            assert_eq!(joiner.add(page, &mut visit)?, count == pages.len());
        }
        Ok(shards)
    }

    #[test]
    fn a_shard_s_pieces_are_joined_across_pages() {
        let pages = [
            page(0, false, &[(9, "a", true), (3, "", true), (5, "b", false)]),
            page(1, false, &[]),
            page(2, true, &[(5, "c", false), (5, "", true), (CONTROL_SHARD, "table", true)]),
        ];
        assert_eq!(join(&pages).unwrap(), ["a", "bc"]);
    }

    #[test]
    fn nothing_goes_missing_unseen() {
        let (first, last) = (page(0, false, &[(5, "a", false)]), [(5, "b", true)]);
        assert!(matches!(join(&[page(1, true, &last)]), Err(Error::LostPage(0))));
        assert!(matches!(join(&[first.clone(), page(2, true, &last)]), Err(Error::LostPage(1))));
        let mut cut_short = page(1, true, &last);
        cut_short.pop();
        for second in [page(1, true, &[]), page(1, true, &[(6, "b", true)]), cut_short] {
            assert!(matches!(join(&[first.clone(), second]), Err(Error::Garbled)));
        }
    }
}
