//! `SLOWLOG`. A request's words are not kept while it is in flight, so an entry has only its command's name.

use kcensus_codec::resp::{Arguments, Writer, parse_integer};

use super::subcommand::{bad_subcommand, help};
use crate::front::call::{Call, commands};
use crate::store::error::Error;
use crate::store::syntax::Keyword;

const GROUP: &str = "server";

commands!(
    #[command("slowlog", -2, Other, Queued, Nothing, "Lists the node's slow commands.")]
    fn slowlog(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        const KNOWN: &[&str] = &["get", "len", "reset", "help"];
        match (Keyword::new(&arguments[1]).as_str(), arguments.len()) {
            ("get", 2 | 3) => {
                let count = arguments.get(2).map_or(Some(10), parse_integer).filter(|it| *it >= -1);
                let error = Error::Invalid("ERR count should be greater than or equal to -1");
                list(call, count.ok_or(error)?.try_into().unwrap_or(usize::MAX), reply);
            }
            ("len", 2) => reply.count(call.shared.stats.slow.len()),
            ("reset", 2) => {
                call.check_privilege()?;
                call.shared.stats.slow.clear();
                reply.ok();
            }
            ("help", 2) => help("slowlog", KNOWN, reply),
            _ => return Err(bad_subcommand("slowlog", &arguments[1], KNOWN)),
        }
        Ok(())
    }
);

fn list(call: &Call<'_>, count: usize, reply: &mut Writer<'_>) {
    let entries = call.shared.stats.slow.iter().take(count);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        let numbers = [entry.number, entry.unix_s, entry.time.as_micros() as u64];
        numbers.into_iter().for_each(|number| reply.integer(number as i64));
        reply.array(1);
        reply.bulk(call.commands.name(entry.command.into()));
        reply.bulk(entry.peer.to_string());
        reply.bulk(&*entry.name);
    }
}
