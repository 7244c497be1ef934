//! What clients may be told. Every write adds one to key 0, so a reply says how many writes
//! came before its request, and linearizability is a matter of comparing those counts. Key 1 either has
//! the same count, or is only `SET`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use kcensus_engine::protocol::Failure;

use crate::check::Reply;
use crate::sim::world::{Ledger, decode_replies};

/// Requests' numbers are below this.
const REQUESTS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Told {
    /// The key's value before the request, and after it.
    Counts {
        before: u8,
        after: u8,
    },
    NotApplied,
    /// Also for a request that counts nothing.
    Unknown,
}

impl Told {
    pub fn of(result: Result<&[u8], Failure>) -> Result<Self> {
        let replies = match result {
            Ok(bytes) => decode_replies(bytes).context("a reply is garbled")?,
            Err(Failure::NotApplied) => return Ok(Self::NotApplied),
            Err(_) => return Ok(Self::Unknown),
        };
        let mut counts: Vec<_> =
            replies.into_iter().map(|(_, reply)| reply).filter(|it| *it != Reply::Ok).collect();
        counts.dedup();
        let (before, after) = match &counts[..] {
            [] => return Ok(Self::Unknown),
            [Reply::Integer(count)] => (u8::try_from(count - 1)?, u8::try_from(*count)?),
            [Reply::Value(None)] => (0, 0),
            [Reply::Value(Some(digits))] => {
                let count = str::from_utf8(digits)?.parse()?;
                (count, count)
            }
            [other] => bail!("a reply is garbled: {other:?}"),
            torn => bail!("not linearizable: one request saw {torn:?}"),
        };
        Ok(Self::Counts { before, after })
    }
}

/// All that matters of the order in which requests began and ended.
#[derive(Clone, Default, Hash)]
pub struct RealTime {
    /// The highest value that any client has been told.
    highest: u8,
    /// What that was when each request began, until it ends.
    floors: [u8; REQUESTS],
}

impl RealTime {
    pub fn begin(&mut self, number: u32) {
        self.floors[number as usize] = self.highest;
    }

    pub fn end(&mut self, number: u32, told: Told) -> Result<()> {
        let floor = std::mem::take(&mut self.floors[number as usize]);
        if let Told::Counts { before, after } = told {
            ensure!(
                before >= floor,
                "not linearizable: request {number} saw {before}, and began after a reply of {floor}"
            );
            self.highest = self.highest.max(after);
        }
        Ok(())
    }
}

/// What one node has told its clients, by session and request. A session's numbers rise.
#[derive(Clone, Default, Hash)]
pub struct Replies(BTreeMap<(u32, u32), Told>);

impl Replies {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn add(&mut self, session: u32, number: u32, told: Told) -> Result<()> {
        let earlier = self.0.insert((session, number), told);
        ensure!(earlier.is_none(), "request {number} got a reply that was not owed");
        Ok(())
    }

    /// Checks that each session keeps its order, and that writes ran as their clients were told.
    pub fn check(&self, ledger: &Ledger) -> Result<()> {
        let mut latest = None;
        for (&(session, number), &told) in &self.0 {
            match told {
                Told::Counts { before, after } => {
                    ensure!(
                        before == after || ledger.position(number) == Some(after.into()),
                        "not linearizable: request {number} got another write's reply"
                    );
                    ensure!(
                        latest.replace((session, after)) <= Some((session, before)),
                        "not linearizable: request {number} overtook another of its session"
                    );
                }
                Told::NotApplied => ledger.check_refusals(&[number])?,
                Told::Unknown => {}
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(count: u8) -> Told {
        Told::Counts { before: count, after: count }
    }

    #[test]
    fn a_read_may_miss_only_what_was_told_after_it_began() {
        let mut time = RealTime::default();
        [0, 1].into_iter().for_each(|number| time.begin(number));
        time.end(0, read(1)).unwrap();
        time.begin(2);
        assert!(time.end(1, read(0)).is_ok() && time.end(2, read(0)).is_err());
    }

    #[test]
    fn replies_are_held_to_their_sessions_order_and_to_what_ran() {
        let passes = |replies: &[(u32, Told)]| {
            let replies =
                replies.iter().zip(0..).map(|((session, told), n)| ((*session, n), *told));
            Replies(replies.collect()).check(&Ledger::default()).is_ok()
        };
        assert!(passes(&[(0, read(1)), (1, read(0))]));
        assert!(!passes(&[(0, read(1)), (0, read(0))]));
        assert!(!passes(&[(0, Told::Counts { before: 0, after: 1 })]));
    }
}
