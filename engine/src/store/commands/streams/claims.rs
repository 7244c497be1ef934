//! The commands that move pending entries from one consumer to another.

use std::collections::BTreeMap;

use kcensus_codec::resp::parse_integer;

use super::ids::{self, Ids};
use super::{
    TEXT_BYTES, change_group, change_group_as, entry_weight, foreseen, name, name_weight,
    no_key_or_group, records, write_entry,
};
use crate::store::MAX_REPLY_BYTES;
use crate::store::encoding::{Key, packed};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::op::{Outcome, ops};
use crate::store::outlook::Outlook;
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::Editor;
use crate::store::syntax::{Keyword, Syntax};
use crate::store::types::stream::{GroupEditor, ITEM_WEIGHT, Id, Item, Pending, Records};

/// How many pending entries `XAUTOCLAIM` looks at for each that it may claim.
const TRIES: usize = 10;

ops!(
    #[op(id = 332, version = 1,
        returns = |shard| claims_bound(shard, &key, terms, ids.iter().count()),
        grows = |_| name_weight(terms.consumer) + ids.iter().count() * ITEM_WEIGHT)]
    #[command("xclaim", -6, Write, Keys::ONE, "Gives pending entries to a consumer.", parse_claim)]
    fn claim(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        terms: Terms<'_>,
        ids: Ids<'_>,
        forces: bool,
        last_delivered: Id,
    ) -> Outcome {
        let stream = records(editor.get(&key))?;
        let Some(group) = stream.group(terms.group) else {
            return no_key_or_group(&key, terms.group, "", reply);
        };
        let mut plan = Plan::new(stream, terms, editor.now_ms);
        for id in ids.iter() {
            let pending =
                plan.changes.get(&id).copied().unwrap_or_else(|| stream.pending(group, id));
            if pending.is_some() || forces {
                plan.consider(id, pending, reply)?;
            }
        }
        plan.write_claimed(reply);
        let changes = plan.changes;
        if last_delivered > group.last_delivered {
            change_group(editor, (&key, terms.group), |editor| {
                editor.group.last_delivered = last_delivered
            })?;
        }
        carry_out(editor, &key, terms, changes)
    }

    #[op(id = 333, version = 1, returns = |shard| claims_bound(shard, &key, terms, count as usize),
        grows = |_| name_weight(terms.consumer))]
    #[command("xautoclaim", -6, Write, Keys::ONE, "Gives the next idle pending entries to a consumer.",
        |s| parse_claim_idle(&s))]
    fn claim_idle(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        key: Key<'_>,
        terms: Terms<'_>,
        start: Id,
        count: u64,
    ) -> Outcome {
        let stream = records(editor.get(&key))?;
        let Some(group) = stream.group(terms.group) else {
            return no_key_or_group(&key, terms.group, "", reply);
        };
        let (mut plan, mut cursor) = (Plan::new(stream, terms, editor.now_ms), Id::MIN);
        for (tried, (id, pending)) in stream.all_pending(group, None, (start, Id::MAX)).enumerate()
        {
            if plan.changes.len() >= count as usize || tried / TRIES >= count as usize {
                cursor = id;
                break;
            }
            plan.consider(id, Some(pending), reply)?;
        }
        reply.array(3);
        cursor.reply(reply);
        plan.write_claimed(reply);
        let changes = plan.changes;
        let gone = changes.iter().filter(|change| change.1.is_none());
        reply.array(gone.clone().count());
        gone.for_each(|(id, _)| id.reply(reply));
        carry_out(editor, &key, terms, changes)
    }
);

packed! {
    #[derive(Default)]
    struct Terms<'a> {
        group: &'a [u8],
        consumer: &'a [u8],
        min_idle_ms: u64,
        /// Then the reply has no fields, and a claim does not count as a delivery.
        just_ids: bool,
        /// Or now.
        delivered_ms: Option<u64>,
        deliveries: Option<u64>,
    }
}

/// How each entry will be pending, but for its owner; or `None` if it is gone from the stream.
type Changes = BTreeMap<Id, Option<Pending>>;

/// Claims are worked out and paid for before any is made.
struct Plan<'a> {
    stream: Records<'a>,
    terms: Terms<'a>,
    now_ms: u64,
    changes: Changes,
    claimed: Vec<Item<'a>>,
}

impl<'a> Plan<'a> {
    fn new(stream: Records<'a>, terms: Terms<'a>, now_ms: u64) -> Self {
        Self { stream, terms, now_ms, changes: Changes::new(), claimed: Vec::new() }
    }

    fn consider(&mut self, id: Id, old: Option<Pending>, reply: &mut Reply<'_>) -> Outcome {
        let Self { terms, now_ms, .. } = *self;
        let Some(entry) = self.stream.entry(id) else {
            self.changes.extend(old.map(|_| (id, None)));
            return reply.spend(ITEM_WEIGHT);
        };
        if old.is_some_and(|old| now_ms.saturating_sub(old.delivered_ms) < terms.min_idle_ms) {
            return Ok(());
        }
        reply.spend(if terms.just_ids { ITEM_WEIGHT } else { entry.weight() })?;
        let counted = old.map_or(1, |old| old.deliveries).saturating_add((!terms.just_ids).into());
        let delivered_ms = terms.delivered_ms.map_or(now_ms, |time_ms| time_ms.min(now_ms));
        let deliveries = terms.deliveries.unwrap_or(counted);
        self.changes.insert(id, Some(Pending { owner: 0, delivered_ms, deliveries }));
        self.claimed.push(entry);
        Ok(())
    }

    fn write_claimed(&self, reply: &mut Reply<'_>) {
        reply.array(self.claimed.len());
        for entry in &self.claimed {
            if self.terms.just_ids { entry.id.reply(reply) } else { write_entry(*entry, reply) }
        }
    }
}

/// A consumer that gets nothing is neither made nor seen.
fn carry_out(editor: &mut Editor<'_>, key: &[u8], terms: Terms<'_>, changes: Changes) -> Outcome {
    let change = |editor: &mut GroupEditor<'_>, owner| {
        for (&id, &pending) in &changes {
            match pending {
                Some(pending) => editor.assign(id, Pending { owner, ..pending }),
                None => _ = editor.acknowledge(id),
            }
        }
    };
    if changes.values().any(Option::is_some) {
        change_group_as(editor, (key, terms.group, terms.consumer), change)?;
    } else if !changes.is_empty() {
        change_group(editor, (key, terms.group), |editor| change(editor, 0))?;
    }
    Ok(())
}

/// An entry may be named many times.
fn claims_bound(shard: Outlook<'_>, key: &[u8], terms: Terms<'_>, count: usize) -> usize {
    let each = if terms.just_ids {
        ITEM_WEIGHT
    } else {
        shard.with_growth(entry_weight(foreseen(shard, key)))
    };
    TEXT_BYTES + each.saturating_mul(count).min(MAX_REPLY_BYTES)
}

fn number(word: &[u8], otherwise: Refusal) -> Result<i64, Error> {
    parse_integer(word).ok_or(Error::Invalid(otherwise))
}

fn parse_terms<'a>(syntax: &Syntax<'a>, bad_time: Refusal) -> Result<Terms<'a>, Error> {
    let min_idle_ms = number(syntax.word(4), bad_time)?.max(0) as u64;
    Ok(Terms {
        group: syntax.word(2),
        consumer: name(syntax.word(3))?,
        min_idle_ms,
        ..Terms::default()
    })
}

fn parse_claim(syntax: Syntax<'_>) -> Result<(Key<'_>, Terms<'_>, Ids<'_>, bool, Id), Error> {
    let mut terms = parse_terms(&syntax, "ERR Invalid min-idle-time argument for XCLAIM")?;
    let (mut forces, mut last_delivered, words) = (false, Id::MIN, syntax.arguments.skip(5));
    let ids = words.iter().take_while(|word| ids::id(word).is_ok());
    let mut options = words.skip(ids.clone().count()).iter();
    while let Some(word) = options.next() {
        match Keyword::new(word).as_str() {
            "force" => forces = true,
            "justid" => terms.just_ids = true,
            "idle" if let Some(word) = options.next() => {
                let idle_ms = number(word, "ERR Invalid IDLE option argument for XCLAIM")?;
                terms.delivered_ms =
                    u64::try_from(idle_ms).ok().and_then(|ms| syntax.now_ms.checked_sub(ms));
            }
            "time" if let Some(word) = options.next() => {
                terms.delivered_ms =
                    number(word, "ERR Invalid TIME option argument for XCLAIM")?.try_into().ok();
            }
            "retrycount" if let Some(word) = options.next() => {
                let count = number(word, "ERR Invalid RETRYCOUNT option argument for XCLAIM")?;
                terms.deliveries = count.try_into().ok();
            }
            "lastid" if let Some(word) = options.next() => last_delivered = ids::id(word)?,
            _ => return Err(Error::quoting("ERR Unrecognized XCLAIM option '{}'", word)),
        }
    }
    Ok((syntax.key(), terms, Ids::pack(ids, syntax.room)?, forces, last_delivered))
}

fn parse_claim_idle<'a>(syntax: &Syntax<'a>) -> Result<(Key<'a>, Terms<'a>, Id, u64), Error> {
    let mut terms = parse_terms(syntax, "ERR Invalid min-idle-time argument for XAUTOCLAIM")?;
    let (start, mut count) = (ids::start(syntax.word(5))?, 100);
    let mut options = syntax.arguments.skip(6).iter();
    while let Some(word) = options.next() {
        match Keyword::new(word).as_str() {
            "justid" => terms.just_ids = true,
            "count" if let Some(word) = options.next() => {
                let given = parse_integer(word).filter(|count| (1..=i64::MAX / 16).contains(count));
                count = given.ok_or(Error::Invalid("ERR COUNT must be > 0"))? as u64;
            }
            _ => return Err(SYNTAX),
        }
    }
    Ok((syntax.key(), terms, start, count))
}
