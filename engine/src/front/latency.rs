//! Commands' latencies, by kinds that are few enough to be a metric's label.

use std::collections::BTreeMap;

use super::call::Command;
use super::{Front, commands};
use crate::histogram::Histogram;
use crate::store::Class;

impl Front {
    /// Every kind is there from the start, so that a rate can be taken of its first commands.
    pub fn latencies(&self) -> BTreeMap<String, Histogram> {
        let mut kinds = BTreeMap::<_, Histogram>::new();
        for command in commands::all().iter() {
            let sum = kinds.entry(kind(command)).or_default();
            let usage = self.shared.stats.commands.get(usize::from(command.number));
            usage.inspect(|usage| sum.add(&usage.latency));
        }
        kinds.into_iter().map(|(kind, sum)| (kind.to_owned(), sum)).collect()
    }
}

fn kind(command: &Command) -> &'static str {
    match (command.group, command.spec.class) {
        _ if command.blocks.is_some() => "blocking",
        ("transactions", _) => "transaction",
        ("scripting", _) => "script",
        (_, Class::Read) => "read",
        (_, class) if class.writes() => "write",
        _ => "other",
    }
}
