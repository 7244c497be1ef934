//! `CONFIG`.

use kcensus_codec::resp::{Arguments, Writer};

use super::subcommand::{bad_subcommand, help};
use crate::front::call::{Call, commands};
use crate::front::config::{SETTINGS, Setting};
use crate::store::error::{Error, SYNTAX};
use crate::store::glob;
use crate::store::syntax::{Keyword, pattern};

const GROUP: &str = "server";

commands!(
    #[command("config", -2, Other, Queued, Nothing, "Returns and changes settings.")]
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

fn get(call: &Call<'_>, patterns: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
    let patterns = patterns.iter().map(|word| pattern(word).map(<[u8]>::to_ascii_lowercase));
    let patterns = patterns.collect::<Result<Vec<_>, _>>()?;
    let is_asked = |name: &str| patterns.iter().any(|it| glob::matches(it, name.as_bytes()));
    let all = SETTINGS.iter().flat_map(|it| it.names.iter().map(move |name| (name, it)));
    let asked: Vec<_> = all.filter(|(name, _)| is_asked(name)).collect();
    reply.map(asked.len());
    for (name, setting) in asked {
        reply.bulk(name);
        reply.bulk(setting.value(call.shared));
    }
    Ok(())
}

/// Changes all of the settings, or none.
fn set(call: &mut Call<'_>, pairs: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
    const UNKNOWN: &str = "ERR Unknown option or number of arguments for CONFIG SET - '{}'";
    call.check_privilege()?;
    let (mut words, mut changes) = (pairs.iter(), Vec::<(&Setting, String)>::new());
    while let Some(name) = words.next() {
        let word = words.next().ok_or(SYNTAX)?;
        let setting = Setting::find(name).ok_or_else(|| Error::quoting(UNKNOWN, name))?;
        let value = match changes.iter().any(|(changed, _)| changed.names == setting.names) {
            true => Err("duplicate parameter"),
            false => setting.check(word, call.shared),
        };
        let failed = |reason| {
            let text = "ERR CONFIG SET failed (possibly related to argument '{}') - ";
            Error::quoting(&format!("{text}{reason}"), name)
        };
        changes.push((setting, value.map_err(failed)?));
    }
    changes.into_iter().for_each(|(setting, value)| call.shared.config.set(setting, value));
    reply.ok();
    Ok(())
}
