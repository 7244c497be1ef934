//! The `KCENSUS` command, which inspects and administers a node through its client port.

use std::time::{Duration, Instant};
use std::{io, thread};

use kcensus_codec::resp::Value;
use kcensus_solver::ObjectiveError;

use super::Report;
use super::config::{Emulation, FIRST_GATEWAY, check_name};
use super::peers::{Condition, Peers};
use crate::client::Client;
use crate::protocol::{Admin, Failure, NodeId, REMOVED_ALREADY, STILL_FILLING};

const CHANGE_PATIENCE: Duration = Duration::from_secs(30);
const ABSENT_GATEWAY: &str = "to remove a gateway that is not connected, add --gateway";
const USAGE: &str = "usage: KCENSUS STATUS | MEMBER ADD|REMOVE node | MEMBER REMOVE node GATEWAY \
                     | MEMBER REPLACE old new | OBJECTIVE mean|pNN|max \
                     | BACKUP-REQUIREMENTS ON|OFF | LINK node CUT|MEND|DELAY ms";

/// What a node was asked.
pub(super) enum Order {
    Status,
    Link(NodeId, Condition),
    Change(Admin),
}

impl Order {
    pub fn parse(arguments: &[String], peers: &Peers) -> Result<Self, String> {
        let lowered: Vec<String> = arguments.iter().map(|word| word.to_lowercase()).collect();
        let node = |position: usize| peers.find(&arguments[position]);
        Ok(match lowered.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["status"] => Self::Status,
            ["member", "add", _] => {
                let node = node(2)?;
                Self::Change(Admin::Add { node, card: peers.card(node).unwrap_or_default() })
            }
            ["member", "remove", ..] if arguments.len() > 2 && peers.was_removed(&arguments[2]) => {
                return Err(REMOVED_ALREADY.into());
            }
            ["member", "remove", _] => {
                let name = arguments[2].clone();
                let unknown = |_| format!("no node is named {name:?} here; {ABSENT_GATEWAY}");
                Self::Change(Admin::Remove { node: node(2).map_err(unknown)?, name })
            }
            ["member", "remove", _, "gateway"] => {
                let (name, node) = (arguments[2].clone(), node(2).unwrap_or(NodeId(FIRST_GATEWAY)));
                check_name("node", &name)?;
                if !node.is_gateway() {
                    return Err(format!("{name} is a replica"));
                }
                Self::Change(Admin::Remove { node, name })
            }
            ["member", "replace", _, _] => {
                let (name, new) = (arguments[2].clone(), node(3)?);
                if peers.was_removed(&name) {
                    return Err(REMOVED_ALREADY.into());
                }
                let old = node(2).map_err(|_| format!("no replica is named {name:?}"))?;
                Self::Change(Admin::Replace {
                    old,
                    name,
                    new,
                    card: peers.card(new).unwrap_or_default(),
                })
            }
            ["objective", name] => Self::Change(Admin::Objective(
                name.parse().map_err(|error: ObjectiveError| error.to_string())?,
            )),
            ["backup-requirements", state @ ("on" | "off")] => {
                Self::Change(Admin::Backup(state == "on"))
            }
            ["link", _, "cut"] => Self::Link(node(1)?, Condition::Cut),
            ["link", _, "mend"] => Self::Link(node(1)?, Condition::Mended),
            ["link", _, "delay", ms] => {
                let ms =
                    ms.parse().map_err(|_| format!("{ms:?} is not a number of milliseconds"))?;
                Emulation::check_delay(ms)?;
                Self::Link(node(1)?, Condition::DelayMs(ms))
            }
            _ => return Err(USAGE.into()),
        })
    }
}

/// Words the protocol's reply to an [`Order::Change`].
pub(super) fn verdict(reply: Result<&[u8], Failure>) -> Result<String, String> {
    match reply {
        Ok([]) => Ok("OK".into()),
        Ok(refusal) => Err(String::from_utf8_lossy(refusal).into_owned()),
        Err(failure) => Err(failure.to_string()),
    }
}

/// Runs `KCENSUS` with these arguments.
pub fn call(client: &mut Client, arguments: &[&str]) -> io::Result<String> {
    match client.call(&[&["KCENSUS"], arguments].concat())? {
        Value::Bulk(text) => String::from_utf8(text).map_err(io::Error::other),
        Value::Error(text) => Err(io::Error::other(text.trim_start_matches("ERR "))),
        _ => Err(io::Error::other("the server is not a kcensus node")),
    }
}

/// Like [`call`], but waits for its turn while the cluster is busy with another change, and for as
/// long as a new replica is being filled.
pub fn change(client: &mut Client, arguments: &[&str]) -> io::Result<()> {
    change_with(client, arguments, |_| {})
}

/// The same. `progress` is told how far the filling has come.
pub fn change_with(
    client: &mut Client,
    arguments: &[&str],
    mut progress: impl FnMut(&str),
) -> io::Result<()> {
    let mut started = Instant::now();
    loop {
        match call(client, arguments) {
            Err(refusal)
                if let Some((state, STILL_FILLING)) = refusal.to_string().split_once(": ") =>
            {
                progress(state);
                started = Instant::now();
            }
            Err(refusal)
                if refusal.to_string().ends_with("try again")
                    && started.elapsed() < CHANGE_PATIENCE => {}
            outcome => return outcome.map(drop),
        }
        thread::sleep(Duration::from_millis(100));
    }
}

pub fn status(client: &mut Client) -> io::Result<Report> {
    Ok(serde_json::from_str(&call(client, &["STATUS"])?)?)
}
