//! `CONFIG`.

use kcensus_codec::resp::{Arguments, Writer};

use super::subcommand::{bad_subcommand, help};
use crate::front::call::{Call, Needs, commands};
use crate::front::config::{SETTINGS, Setting};
use crate::protocol::Access;
use crate::store::error::{Error, SYNTAX};
use crate::store::syntax::{Keyword, pattern};
use crate::store::{HIDDEN_SHARD, Notifications, glob};

const GROUP: &str = "server";
const NOTIFICATIONS: &str = "notify-keyspace-events";
const MAX_PATTERNS: usize = 256;

commands!(
    #[command("config", -2, Other, Queued, Subcommand, "Returns and changes settings.")]
    fn config(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        const KNOWN: &[&str] = &["get", "set", "resetstat", "rewrite", "help"];
        match (Keyword::new(&arguments[1]).as_str(), arguments.len()) {
            ("get", 3..) => get(call, arguments.skip(2), reply)?,
            ("set", 4..) => set(call, arguments.skip(2), reply)?,
            ("resetstat", 2) => {
                call.check_privilege()?;
                call.shared.stats.reset();
                reply.ok();
            }
            ("rewrite", 2) => {
                return Err(Error::Invalid("ERR a node never writes its config file"));
            }
            ("help", 2) => help("config", KNOWN, reply),
            _ => return Err(bad_subcommand("config", &arguments[1], KNOWN)),
        }
        Ok(())
    }
);

/// Only `notify-keyspace-events` takes the cluster.
pub(super) fn needs(words: Arguments<'_>) -> Needs {
    let mut names = words.skip(2).iter();
    match Keyword::new(&words[1]).as_str() {
        "get" if names.any(|pattern| is_match(pattern, NOTIFICATIONS)) => Needs::Cluster,
        "set" if names.step_by(2).any(is_notifications) => Needs::Order,
        _ => Needs::Nothing,
    }
}

fn is_match(word: &[u8], name: &str) -> bool {
    pattern(word).is_ok_and(|pattern| glob::matches(&pattern.to_ascii_lowercase(), name.as_bytes()))
}

fn is_notifications(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(NOTIFICATIONS.as_bytes())
}

fn get(call: &mut Call<'_>, patterns: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
    if patterns.len() > MAX_PATTERNS {
        return Err(Error::Invalid("ERR CONFIG GET is limited to 256 patterns"));
    }
    patterns.iter().try_for_each(|word| pattern(word).map(drop))?;
    let is_asked = |name: &str| patterns.iter().any(|pattern| is_match(pattern, name));
    let all = SETTINGS.iter().flat_map(|it| it.names.iter().map(move |name| (name, it)));
    let asked: Vec<_> = all.filter(|(name, _)| is_asked(name)).collect();
    let asks_cluster = is_asked(NOTIFICATIONS) && !call.session.transaction.is_open;
    let (mut start, mut query) = (Vec::new(), Vec::new());
    let mut writer = Writer::new(&mut start, call.session.identity.version);
    writer.map(asked.len() + usize::from(asks_cluster));
    for (name, setting) in asked {
        writer.bulk(name);
        writer.bulk(setting.value(call.shared));
    }
    if asks_cluster {
        writer.bulk(NOTIFICATIONS);
        Notifications::log_get(&start, call.stamp(), &mut query);
        call.submit(Access::Read, &[HIDDEN_SHARD], &query);
    } else {
        reply.raw(&start);
    }
    Ok(())
}

/// Changes none of the settings unless all values are good.
fn set(call: &mut Call<'_>, pairs: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
    const UNKNOWN: &str = "ERR Unknown option or number of arguments for CONFIG SET - '{}'";
    const DUPLICATE: &str = "duplicate parameter";
    const BAD_CLASS: &str = "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.";
    call.check_privilege()?;
    let (mut words, mut changes) = (pairs.iter(), Vec::<(&Setting, String)>::new());
    let mut notifications = None;
    while let Some(name) = words.next() {
        let word = words.next().ok_or(SYNTAX)?;
        let outcome = match Setting::find(name) {
            Some(setting) if changes.iter().any(|it| it.0.names == setting.names) => Err(DUPLICATE),
            Some(setting) => setting.check(word, call.shared).map(|it| changes.push((setting, it))),
            None if !is_notifications(name) => return Err(Error::quoting(UNKNOWN, name)),
            None if notifications.is_some() => Err(DUPLICATE),
            None if call.session.transaction.is_open => Err("it cannot be set in a transaction"),
            None => Notifications::parse(word).map(|it| notifications = Some(it)).ok_or(BAD_CLASS),
        };
        outcome.map_err(|reason| {
            let text = "ERR CONFIG SET failed (possibly related to argument '{}') - ";
            Error::quoting(&format!("{text}{reason}"), name)
        })?;
    }
    changes.into_iter().for_each(|(setting, value)| call.shared.config.set(setting, value));
    call.shared.follow_config();
    if let Some(notifications) = notifications {
        let mut command = Vec::new();
        notifications.log_set(call.stamp(), &mut command);
        call.submit(Access::Clear, &[HIDDEN_SHARD], &command);
    } else {
        reply.ok();
    }
    Ok(())
}
