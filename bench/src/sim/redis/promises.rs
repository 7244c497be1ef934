//! What the manual promises of scans and expiry, checked against all the calls of a run.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kcensus_codec::resp::Value;
use kcensus_engine::protocol::Time;

use super::Layout;
use crate::check::{Action, Command, Key, Operation, Outcome, Reply};
use crate::sim::world::{Ask, Call, Clients, End, RedisAsk};

/// `leeway` is how far from its true time a key may expire.
pub fn check(clients: &Clients, layout: &Layout, leeway: Duration) -> Result<()> {
    let keys = Keys::new(clients, layout);
    for (number, call) in (0..).zip(clients.calls()) {
        let (Ask::Redis(ask), Some(End::Answered { at, replies })) = (&call.ask, &call.end) else {
            continue;
        };
        match ask {
            RedisAsk::Scan(_) => keys.check_scan(call, *at, replies),
            RedisAsk::CountKeys => keys.check_count(call, *at, replies),
            RedisAsk::Lease { lease, length, .. } => {
                check_lease(clients, *lease, (call.called, *at), *length, leeway)
            }
            _ => Ok(()),
        }
        .with_context(|| clients.describe(number).to_string())?;
    }
    Ok(())
}

/// By name in the store.
struct Keys<'a> {
    /// When it was first asked for by a write that may have run.
    written: BTreeMap<String, Time>,
    /// The answered operations that show it to exist, with their places and the keys that they name.
    shown: BTreeMap<String, Vec<(usize, Key, &'a Operation)>>,
    /// By the history's key, when it was first asked to go.
    deleted: BTreeMap<Key, Time>,
    flushed: Time,
}

impl<'a> Keys<'a> {
    fn new(clients: &'a Clients, layout: &Layout) -> Self {
        let (mut written, mut shown) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        let mut deleted = BTreeMap::new();
        let mut write = |name, at: Time| {
            written.entry(name).and_modify(|first| *first = at.min(*first)).or_insert(at);
        };
        for (place, operation) in clients.history().iter().enumerate() {
            let (called, may_run) =
                (Time(operation.called_ns), operation.outcome != Outcome::NotApplied);
            for action in operation.action.parts().iter().filter(|_| may_run) {
                let is_written =
                    |key: &Key| !matches!(action, Action::Rename(from, _) if from == key);
                let only_deletes =
                    matches!(action, Action::On(_, Command::Del) | Action::DelMany(_));
                for key in action.uses(&[]).iter().filter(|it| it.writes).map(|it| it.key) {
                    match is_written(&key) && !only_deletes {
                        true => write(layout.name(key), called),
                        false => _ = deleted.entry(key).or_insert(called),
                    }
                }
            }
            for (key, command, reply) in operation.commands() {
                if command != Command::Del && reply.is_some_and(|it| *it != Reply::Value(None)) {
                    shown.entry(layout.name(key)).or_default().push((place, key, operation));
                }
            }
        }
        for call in clients.calls() {
            if let Ask::Redis(RedisAsk::Lease { lease, .. }) = call.ask {
                write(layout.lease_name(lease), call.called);
            }
        }
        Self { written, shown, deleted, flushed: first_flush(clients) }
    }

    /// The keys that a scan must see, unless they were asked to go before it ended: it follows all
    /// that was answered, and its connection's own.
    fn certain(&self, scan: &Call, ended: Time) -> impl Iterator<Item = &String> {
        let precedes = move |&(place, key, it): &(usize, Key, &Operation)| {
            let is_own = it.session == scan.connection && place < scan.operations.start;
            let is_kept =
                self.flushed > ended && self.deleted.get(&key).is_none_or(|at| *at > ended);
            is_kept && (is_own || is_answered_before(it, scan.called))
        };
        self.shown.iter().filter(move |(_, shown)| shown.iter().any(precedes)).map(|it| it.0)
    }

    fn check_scan(&self, call: &Call, at: Time, pages: &[Value]) -> Result<()> {
        let mut listed = BTreeSet::new();
        for page in pages {
            let Value::Array(parts) = page else { bail!("the page is {page:?}") };
            let [_, Value::Array(names)] = &parts[..] else { bail!("the page is {page:?}") };
            for name in names {
                let name = str::from_utf8(name.as_bytes().context("a key is a string")?)?;
                ensure!(listed.insert(name), "a scan lists {name} twice");
                let is_written = self.written.get(name).is_some_and(|first| *first <= at);
                ensure!(is_written, "a scan lists {name}, which nobody has written");
            }
        }
        let missed = self.certain(call, at).find(|name| !listed.contains(name.as_str()));
        missed.map_or(Ok(()), |name| bail!("a scan is stale: it misses {name}"))
    }

    fn check_count(&self, call: &Call, at: Time, replies: &[Value]) -> Result<()> {
        let &[Value::Integer(count)] = replies else { bail!("the reply is {replies:?}") };
        let least = self.certain(call, at).count() as i64;
        let most = self.written.values().filter(|first| **first <= at).count() as i64;
        ensure!(count >= least, "a scan is stale: it counts {count} of {least} keys");
        ensure!(count <= most, "a scan counts {count} keys, and {most} were written");
        Ok(())
    }
}

/// A lease lasts its length from some moment of the call that set it, and then is gone for good.
/// Only a flush ends it early.
fn check_lease(
    clients: &Clients,
    lease: u32,
    (asked, granted): (Time, Time),
    length: Duration,
    leeway: Duration,
) -> Result<()> {
    let (earliest, latest) = ((asked + length).earlier_by(leeway), granted + length + leeway);
    let (mut gone_at, check) = (Time::NEVER, Ask::Redis(RedisAsk::CheckLease(lease)));
    for call in clients.calls().iter().filter(|it| it.ask == check) {
        let Some(End::Answered { at, replies }) = &call.end else { continue };
        if replies[..] != [Value::Null] {
            let late = call.called - (granted + length);
            ensure!(call.called <= latest, "an expiry moved: it is still held {late:?} after");
            ensure!(call.called <= gone_at, "a key that had expired came back");
        } else if call.called > granted {
            let early = (asked + length) - *at;
            let is_due = *at >= earliest.min(first_flush(clients));
            ensure!(is_due, "an expiry moved: it is gone {early:?} before");
            gone_at = gone_at.min(*at);
        }
    }
    Ok(())
}

/// When the first `FLUSHALL` that may have run was called.
fn first_flush(clients: &Clients) -> Time {
    let flushes =
        |it: &&Operation| it.action == Action::FlushAll && it.outcome != Outcome::NotApplied;
    clients.history().iter().find(flushes).map_or(Time::NEVER, |it| Time(it.called_ns))
}

fn is_answered_before(operation: &Operation, time: Time) -> bool {
    matches!(operation.outcome, Outcome::Replied { at_ns, .. } if at_ns < time.0)
}
