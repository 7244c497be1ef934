//! From a call's replies to what its client has learned.

use anyhow::{Result, bail, ensure};
use kcensus_codec::resp::Value;
use kcensus_engine::front::was_not_applied;
use kcensus_engine::protocol::Time;

use super::Layout;
use super::backups::View;
use crate::check::{Action, Operation, Outcome, Reply, all_keys};
use crate::sim::world::{Ask, Call, Clients, End};

/// How a call ended, and the outcome of each of its operations, given all its replies.
pub fn conclude(
    (clients, layout): (&Clients, &Layout),
    call: &Call,
    replies: Vec<Value>,
    at: Time,
) -> Result<(End, Vec<Outcome>)> {
    let has_failed = replies.iter().any(|reply| failure(reply).is_some());
    let outcomes = match (clients.operations(call), &replies[..]) {
        ([Operation { action: Action::Backup, .. }], [_name, pages @ ..]) if !has_failed => {
            let reply = View::read(pages)?.contents(&all_keys(clients.history()), layout);
            vec![Outcome::Replied { at_ns: at.0, reply }]
        }
        ([only], [.., last]) => vec![outcome(&only.action, last, at)?],
        ([watch, transaction], [first, .., last]) => {
            let has_run = matches!(last, Value::Array(_));
            ensure!(
                !has_run || failure(first).is_none(),
                "a transaction ran though its WATCH failed"
            );
            vec![outcome(&watch.action, first, at)?, outcome(&transaction.action, last, at)?]
        }
        _ => {
            let is_refused = |it: &&Value| matches!(it, Value::Error(_)) && failure(it).is_none();
            if let Some(error) = replies.iter().find(is_refused) {
                bail!("the reply is {error:?}");
            }
            Vec::new()
        }
    };
    let end = match (replies.iter().any(is_out_of_memory), has_failed) {
        (true, _) => End::Abandoned,
        (_, true) => End::Failed,
        _ if outcomes.is_empty() || call.ask == Ask::Backup => End::Answered { at, replies },
        _ => End::Answered { at, replies: Vec::new() },
    };
    Ok((end, outcomes))
}

/// Whether it is the command's own reply, an error too, and not word that the node could not run it.
pub fn is_answer(reply: &Value) -> bool {
    let Value::Error(text) = reply else { return true };
    !["TRYAGAIN", "UNKNOWN", "CLUSTERDOWN"].iter().any(|code| text.starts_with(code))
}

pub fn is_out_of_memory(reply: &Value) -> bool {
    matches!(reply, Value::Error(text) if text.contains("OOM command not allowed"))
}

/// Whether it is the front's last word to a client whose request it has no room to gather.
pub fn is_out_of_buffers(reply: &Value) -> bool {
    matches!(reply, Value::Error(text) if text.contains("buffers"))
}

/// What an error that the manual allows for says of its command.
fn failure(reply: &Value) -> Option<Outcome> {
    let Value::Error(text) = reply else { return None };
    match text.split(' ').next()? {
        _ if was_not_applied(text) => Some(Outcome::NotApplied),
        _ if text.starts_with("ERR the view is gone") => Some(Outcome::NotApplied),
        "EXECABORT" | "OOM" => Some(Outcome::NotApplied),
        "UNKNOWN" => Some(Outcome::Unknown),
        _ => None,
    }
}

fn outcome(action: &Action, value: &Value, at: Time) -> Result<Outcome> {
    let reply = match (action, value) {
        _ if let Some(outcome) = failure(value) => return Ok(outcome),
        (Action::Transaction { .. }, Value::Null) => Reply::Aborted,
        (Action::Transaction { .. }, Value::Array(values))
            if let [_mark, rest @ ..] = &values[..] =>
        {
            Reply::Many(rest.iter().map(Reply::try_from).collect::<Result<_>>()?)
        }
        (Action::Keys { .. }, Value::Array(names)) => {
            let mut keys =
                Vec::from_iter(names.iter().filter_map(|it| Layout::key(it.as_bytes()?)));
            keys.sort_unstable();
            Reply::Keys(keys)
        }
        _ => value.try_into()?,
    };
    Ok(Outcome::Replied { at_ns: at.0, reply })
}
