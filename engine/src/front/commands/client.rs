//! `CLIENT`. It knows only this node's connections.

use std::fmt::Write;

use kcensus_codec::resp::{Arguments, Writer, parse_integer};

use super::subcommand::{bad_subcommand, help};
use crate::front::blocking::Ending;
use crate::front::call::{Call, commands};
use crate::front::identity::{Identity, Replying, name};
use crate::front::session::Session;
use crate::front::shared::Verdict;
use crate::store::Space;
use crate::store::error::{Error, NOT_AN_INTEGER, SYNTAX};
use crate::store::syntax::Keyword;

const GROUP: &str = "connection";
const KNOWN: &[&str] = &[
    "id", "getname", "setname", "setinfo", "info", "list", "kill", "unblock", "reply", "no-evict",
    "no-touch", "tracking", "getredir", "unpause", "help",
];

commands!(
    #[command("client", -2, Other, Refused, Nothing, "Names, lists and ends connections.")]
    fn client(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        let (identity, rest) = (&mut call.session.identity, arguments.skip(2));
        let option = Keyword::new(rest.get(0).unwrap_or_default());
        match (Keyword::new(&arguments[1]).as_str(), rest.len(), option.as_str()) {
            ("id", 0, _) => reply.integer(identity.number as i64),
            ("getname", 0, _) if identity.name.is_empty() => reply.null(),
            ("getname", 0, _) => reply.bulk(&*identity.name),
            ("setname", 1, _) => {
                identity.name = name(&rest[0])?;
                reply.ok();
            }
            ("setinfo", 2, option) => {
                *match option {
                    "lib-name" => &mut identity.library_name,
                    "lib-ver" => &mut identity.library_version,
                    _ => return Err(Error::quoting("ERR Unrecognized option '{}'", &rest[0])),
                } = name(&rest[1])?;
                reply.ok();
            }
            ("reply", 1, option) => {
                identity.replying = match (option, identity.replying) {
                    ("on", _) => Replying::On,
                    ("off", _) | ("skip", Replying::Off) => Replying::Off,
                    ("skip", _) => Replying::SkipNext,
                    _ => return Err(SYNTAX),
                };
                reply.ok();
            }
            ("info", 0, _) => reply.verbatim(&describe(call, call.session)),
            ("list", ..) => list(call, rest, reply)?,
            ("kill", 1.., _) => kill(call, rest, reply)?,
            ("unblock", 1 | 2, _) => unblock(call, rest, reply)?,
            // Nothing is ever evicted, tracked or paused.
            ("no-evict" | "no-touch", 1, "on" | "off")
            | ("tracking", 1, "off")
            | ("unpause", 0, _) => reply.ok(),
            ("no-evict" | "no-touch", 1, _) => return Err(SYNTAX),
            ("tracking", 1.., _) => {
                return Err(Error::Invalid("ERR client-side caching is not supported"));
            }
            ("getredir", 0, _) => reply.integer(-1),
            ("help", 0, _) => help("client", KNOWN, reply),
            _ => return Err(bad_subcommand("client", &arguments[1], KNOWN)),
        }
        Ok(())
    }
);

fn sessions<'a>(call: &'a Call<'_>) -> impl Iterator<Item = &'a Session> {
    let [before, after] = call.others;
    before
        .iter()
        .chain([&*call.session])
        .chain(after)
        .filter(|it| !(it.stopped && it.is_finished()))
}

fn list(call: &Call<'_>, words: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
    let mut chosen: Vec<_> = sessions(call).collect();
    match (Keyword::new(words.get(0).unwrap_or_default()).as_str(), words.len()) {
        (_, 0) => {}
        ("type", 2) => keep_type(&mut chosen, &words[1])?,
        ("id", 2..) => {
            let ids = words.skip(1).iter().map(parse_integer).collect::<Option<Vec<_>>>();
            let mut ids = ids.ok_or(Error::Invalid("ERR Invalid client ID"))?;
            ids.sort_unstable();
            chosen.retain(|it| ids.binary_search(&(it.identity.number as i64)).is_ok());
        }
        _ => return Err(SYNTAX),
    }
    reply.verbatim(&chosen.iter().map(|session| describe(call, session)).collect::<String>());
    Ok(())
}

fn kill(call: &mut Call<'_>, words: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
    const MAX_FILTERS: usize = 16;
    call.check_privilege()?;
    let (mut chosen, mut spares_self): (Vec<_>, _) = (sessions(call).collect(), words.len() > 1);
    let is_at = |it: &Session, address: &[u8]| it.identity.peer.to_string().as_bytes() == address;
    if words.len() == 1 {
        chosen.retain(|it| is_at(it, &words[0]));
    } else if words.len() % 2 == 1 || words.len() > 2 * MAX_FILTERS {
        return Err(SYNTAX);
    }
    for (filter, value) in (0..words.len() / 2).map(|it| (&words[2 * it], &words[2 * it + 1])) {
        match (Keyword::new(filter).as_str(), Keyword::new(value).as_str()) {
            ("id", _) => {
                let id = parse_integer(value).filter(|id| *id > 0);
                let id = id.ok_or(Error::Invalid("ERR client-id should be greater than 0"))?;
                chosen.retain(|it| it.identity.number == id as u64);
            }
            ("addr", _) => chosen.retain(|it| is_at(it, value)),
            ("type", _) => keep_type(&mut chosen, value)?,
            ("user", user @ ("default" | "admin")) => {
                chosen.retain(|it| it.identity.user(&call.shared.settings) == user)
            }
            ("user", _) => return Err(Error::quoting("ERR No such user '{}'", value)),
            ("skipme", answer @ ("yes" | "no")) => spares_self = answer == "yes",
            _ => return Err(SYNTAX),
        }
    }
    let ids = chosen.iter().map(|it| it.id).filter(|id| !spares_self || *id != call.session.id);
    let ids: Vec<_> = ids.collect();
    match words.len() {
        1 if ids.is_empty() => return Err(Error::Invalid("ERR No such client")),
        1 => reply.ok(),
        _ => reply.count(ids.len()),
    }
    for id in ids {
        match id == call.session.id {
            true => call.session.stop(),
            false => call.shared.verdicts.push((id, Verdict::Kill)),
        }
    }
    Ok(())
}

fn unblock(call: &mut Call<'_>, words: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
    call.check_privilege()?;
    let ending = match Keyword::new(words.get(1).unwrap_or(b"timeout")).as_str() {
        "timeout" => Ending::Timeout,
        "error" => Ending::Error,
        _ => return Err(Error::Invalid("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let number = parse_integer(&words[0]).ok_or(Error::Invalid(NOT_AN_INTEGER))?;
    let is_it = |it: &&Session| it.identity.number == number as u64 && it.waiter.is_some();
    let id = sessions(call).find(is_it).map(|it| it.id);
    call.shared.verdicts.extend(id.map(|id| (id, Verdict::Unblock(ending))));
    reply.count(id.iter().count());
    Ok(())
}

fn keep_type(sessions: &mut Vec<&Session>, word: &[u8]) -> Result<(), Error> {
    match Keyword::new(word).as_str() {
        "normal" => sessions.retain(|it| it.subscriptions.is_empty()),
        "pubsub" => sessions.retain(|it| !it.subscriptions.is_empty()),
        "master" | "replica" | "slave" => sessions.clear(),
        _ => return Err(Error::quoting("ERR Unknown client type '{}'", word)),
    }
    Ok(())
}

/// redis-py fails on a line that lacks any of the fields that it takes for numbers.
fn describe(call: &Call<'_>, session: &Session) -> String {
    let Identity { number, peer, name, library_name, library_version, read_only, database, .. } =
        &session.identity;
    let flags = [
        (!session.subscriptions.is_empty(), 'P'),
        (session.transaction.is_open, 'x'),
        (session.waiter.is_some(), 'b'),
        (*read_only, 'r'),
    ];
    let flags: String = flags.iter().filter(|flag| flag.0).map(|flag| flag.1).collect();
    let flags = if flags.is_empty() { "N" } else { &flags };
    let [age, idle] = [session.opened_at, session.timer.arrived().max(session.opened_at)]
        .map(|time| (call.shared.now - time).as_secs());
    let mut line =
        format!("id={number} addr={peer} name={name} age={age} idle={idle} flags={flags}");
    let [sub, psub, ssub] = [Space::Channel, Space::Pattern, Space::Sharded]
        .map(|space| session.subscriptions.of(space).len());
    let queued = session.transaction.commands().count() as i64;
    let (db, multi) = (database.number(), if session.transaction.is_open { queued } else { -1 });
    _ = write!(line, " db={db} sub={sub} psub={psub} ssub={ssub} multi={multi}");
    let (qbuf, oll, omem) =
        (session.input.len(), session.replies.len(), session.replies.buffered_bytes());
    let (free, total) = (session.input.capacity() - qbuf, session.gathered_bytes() + omem);
    _ = write!(
        line,
        " qbuf={qbuf} qbuf-free={free} argv-mem=0 obl=0 oll={oll} omem={omem} tot-mem={total}"
    );
    let cmd = session.command.map_or("NULL", |command| call.commands.name(command.into()));
    let (user, resp) =
        (session.identity.user(&call.shared.settings), session.identity.version_number());
    _ = writeln!(
        line,
        " cmd={cmd} user={user} resp={resp} lib-name={library_name} lib-ver={library_version}"
    );
    line
}
