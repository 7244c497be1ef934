//! What the pages of a view hold, and where that puts a backup in the history.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use kcensus_codec::packed::Item;
use kcensus_codec::resp::Value;
use kcensus_codec::value::Page;
use kcensus_engine::StateMachine;
use kcensus_engine::front::translate;
use kcensus_engine::store::{self, Store};

use super::Layout;
use crate::check::{Key, Reply};
use crate::sim::world::Execution;

/// By shard, its last write and its keys.
pub struct View(BTreeMap<u32, (Execution, store::Shard)>);

pub fn page(reply: &Value) -> Option<Page<'_>> {
    Page::take(&mut reply.as_bytes()?)
}

impl View {
    pub fn read(pages: &[Value]) -> Result<Self> {
        let (mut shards, mut saved) = (BTreeMap::new(), Vec::new());
        for (number, reply) in (0..).zip(pages) {
            let page = page(reply).with_context(|| format!("the page is {reply:?}"))?;
            ensure!(page.number == number, "page {} came for page {number}", page.number);
            for piece in page.pieces.iter() {
                saved.extend_from_slice(piece.state);
                if piece.is_last {
                    let (mut bytes, mut keys) = (&saved[..], store::Shard::default());
                    let last = Execution::load(&mut bytes).context("a shard is cut short")?;
                    Store::default().load(&mut keys, bytes)?;
                    let earlier = shards.insert(piece.shard.0, (last, keys));
                    ensure!(earlier.is_none(), "a backup holds shard {} twice", piece.shard.0);
                    saved.clear();
                }
            }
        }
        ensure!(saved.is_empty(), "a backup ends in the middle of a shard");
        Ok(Self(shards))
    }

    /// What it holds of these keys, which are in order.
    pub fn contents(&self, keys: &[Key], layout: &Layout) -> Reply {
        let value = |&key: &Key| {
            let name = layout.name(key);
            let (_, shard) = self.0.get(&layout.shard(&name).number())?;
            let query = match layout.field(key) {
                Some(field) => translate(&["HGET", &name, &field], layout.shard_seed, 0),
                None => translate(&["GET", &name], layout.shard_seed, 0),
            };
            let mut reply = Vec::new();
            Store::default().read(shard, &query.expect("that is a command").bytes, &mut reply);
            Some((key, Value::parse(&reply).ok()??.0.as_bytes()?.to_vec()))
        };
        Reply::Contents(keys.iter().filter_map(value).collect())
    }

    /// It was opened after at least so many sweeps.
    pub fn least_sweeps(&self) -> u32 {
        self.0.values().map(|(last, _)| last.sweeps).max().unwrap_or(0)
    }

    pub fn position(&self, shard: u32) -> u32 {
        self.0.get(&shard).map_or(0, |(last, _)| last.position)
    }
}
