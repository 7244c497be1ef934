//! What the manual promises of scans, backups and expiry, checked against all the calls of a run.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kcensus_codec::resp::Value;
use kcensus_engine::protocol::Time;

use super::Layout;
use crate::check::{Command, Operation, Outcome, Reply};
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
            RedisAsk::Dump(key) => check_dump(clients.history(), *key, call, replies),
            RedisAsk::Lease { lease, length, .. } => {
                check_lease(clients.calls(), *lease, (call.called, *at), *length, leeway)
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
    /// Of those that nothing deletes, the answered operations that show them to exist.
    shown: BTreeMap<String, Vec<(usize, &'a Operation)>>,
}

impl<'a> Keys<'a> {
    fn new(clients: &'a Clients, layout: &Layout) -> Self {
        let (mut written, mut shown) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for (place, operation) in clients.history().iter().enumerate() {
            by_key.entry(operation.key as u32).or_default().push((place, operation));
        }
        let mut write = |name, at: Time| {
            written.entry(name).and_modify(|first| *first = at.min(*first)).or_insert(at);
        };
        for (key, mut operations) in by_key {
            let may_create = |it: &Operation| {
                !matches!(it.command, Command::Get | Command::Del)
                    && it.outcome != Outcome::NotApplied
            };
            if let Some((_, first)) = operations.iter().find(|(_, it)| may_create(it)) {
                write(layout.name(key), Time(first.called_ns));
            }
            if operations.iter().all(|(_, it)| it.command != Command::Del) {
                operations
                    .retain(|(_, it)| reply_of(it).is_some_and(|it| *it != Reply::Value(None)));
                shown.entry(layout.name(key)).or_default().extend(operations);
            }
        }
        for call in clients.calls() {
            if let Ask::Redis(RedisAsk::Lease { lease, .. }) = call.ask {
                write(layout.lease_name(lease), call.called);
            }
        }
        Self { written, shown }
    }

    /// The keys that a scan must see: it follows all that was answered, and its connection's own.
    fn certain(&self, scan: &Call) -> impl Iterator<Item = &String> {
        let precedes = |&(place, it): &(usize, &Operation)| {
            is_answered_before(it, scan.called)
                || it.session == scan.connection && place < scan.operations.start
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
        let missed = self.certain(call).find(|name| !listed.contains(name.as_str()));
        missed.map_or(Ok(()), |name| bail!("a scan is stale: it misses {name}"))
    }

    fn check_count(&self, call: &Call, at: Time, replies: &[Value]) -> Result<()> {
        let &[Value::Integer(count)] = replies else { bail!("the reply is {replies:?}") };
        let least = self.certain(call).count() as i64;
        let most = self.written.values().filter(|first| **first <= at).count() as i64;
        ensure!(count >= least, "a scan is stale: it counts {count} of {least} keys");
        ensure!(count <= most, "a scan counts {count} keys, and {most} were written");
        Ok(())
    }
}

/// Of a key that only grows, a backup holds all that was appended or read before it.
fn check_dump(history: &[Operation], key: u32, call: &Call, replies: &[Value]) -> Result<()> {
    let [Value::Array(parts)] = replies else { bail!("the reply is {replies:?}") };
    let [_, Value::Bulk(entries)] = &parts[..] else { bail!("the reply is {replies:?}") };
    let operations = || history.iter().filter(|it| it.key == u64::from(key));
    if operations().any(|it| matches!(it.command, Command::Set(_) | Command::Del)) {
        return Ok(());
    }
    // Each operation with the length that it shows the value to have had, and bytes that end it.
    let shown =
        operations().filter(|it| is_answered_before(it, call.called)).filter_map(|it| {
            match (&it.command, reply_of(it)?) {
                (Command::Append(text), Reply::Integer(length)) => {
                    Some((*length as usize, text, it))
                }
                (_, Reply::Value(Some(text))) => Some((text.len(), text, it)),
                _ => None,
            }
        });
    // A number may have been counted on since.
    if let Some((_, text, latest)) = shown.max_by_key(|(length, ..)| *length)
        && !text.iter().all(u8::is_ascii_digit)
    {
        let is_held = memchr::memmem::find(entries, text).is_some();
        ensure!(is_held, "a scan is stale: it misses {latest}");
    }
    Ok(())
}

/// A lease lasts its length from some moment of the call that set it, and then is gone for good.
fn check_lease(
    calls: &[Call],
    lease: u32,
    (asked, granted): (Time, Time),
    length: Duration,
    leeway: Duration,
) -> Result<()> {
    let (earliest, latest) = ((asked + length).earlier_by(leeway), granted + length + leeway);
    let mut gone_at = Time::NEVER;
    for call in calls.iter().filter(|it| it.ask == Ask::Redis(RedisAsk::CheckLease(lease))) {
        let Some(End::Answered { at, replies }) = &call.end else { continue };
        if replies[..] != [Value::Null] {
            let late = call.called - (granted + length);
            ensure!(call.called <= latest, "an expiry moved: it is still held {late:?} after");
            ensure!(call.called <= gone_at, "a key that had expired came back");
        } else if call.called > granted {
            let early = (asked + length) - *at;
            ensure!(*at >= earliest, "an expiry moved: it is gone {early:?} before");
            gone_at = gone_at.min(*at);
        }
    }
    Ok(())
}

fn reply_of(operation: &Operation) -> Option<&Reply> {
    match &operation.outcome {
        Outcome::Replied { reply, .. } => Some(reply),
        _ => None,
    }
}

fn is_answered_before(operation: &Operation, time: Time) -> bool {
    matches!(operation.outcome, Outcome::Replied { at_ns, .. } if at_ns < time.0)
}
