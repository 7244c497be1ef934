//! The commands about a connection itself.

use kcensus_codec::resp::{Arguments, Version, Writer, parse_integer};

use crate::front::call::{Call, commands};
use crate::front::identity::{Identity, Role, name};
use crate::front::refusal::Refusal;
use crate::store::Database;
use crate::store::REDIS_VERSION;
use crate::store::error::{Error, SYNTAX};
use crate::store::syntax::Keyword;

const GROUP: &str = "connection";

commands!(
    #[command("hello", -1, Login, Refused, Nothing, "Chooses the protocol version.")]
    fn hello(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        let version = match arguments.get(1).map(parse_integer) {
            None => call.session.identity.version,
            Some(Some(2)) => Version::Resp2,
            Some(Some(3)) => Version::Resp3,
            Some(Some(_)) => return Err(Error::Invalid("NOPROTO unsupported protocol version")),
            Some(None) => {
                return Err(Error::Invalid(
                    "ERR Protocol version is not an integer or out of range",
                ));
            }
        };
        let (mut words, mut new_name) = (arguments.skip(2).iter(), None);
        while let Some(option) = words.next() {
            let malformed = || Error::quoting("ERR Syntax error in HELLO option '{}'", option);
            match (Keyword::new(option).as_str(), words.next().ok_or_else(malformed)?) {
                ("auth", user) => call.log_in(user, words.next().ok_or_else(malformed)?)?,
                ("setname", word) => new_name = Some(name(word)?),
                _ => return Err(malformed()),
            }
        }
        let identity = &mut call.session.identity;
        if identity.role == Role::Stranger {
            return Err(Error::Invalid(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
                 AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
                 protocol version at the same time",
            ));
        }
        identity.version = version;
        identity.name = new_name.unwrap_or_else(|| std::mem::take(&mut identity.name));
        let greeting = greeting(identity);
        call.session.say(&greeting, call.shared);
        Ok(())
    }

    #[command("auth", -2, Login, Refused, Nothing, "Logs in.")]
    fn auth(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        match arguments.len() {
            2 if call.shared.settings.password.is_none() => Err(Error::Invalid(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            )),
            2 => call.log_in(b"default", &arguments[1]),
            3 => call.log_in(&arguments[1], &arguments[2]),
            _ => Err(SYNTAX),
        }?;
        reply.ok();
        Ok(())
    }

    #[command("readonly", 1, Other, Refused, Nothing, "Allows stale, local reads.")]
    fn read_only(
        call: &mut Call<'_>,
        _: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        (call.session.identity.read_only, call.session.was_told_down) = (true, false);
        reply.ok();
        Ok(())
    }

    #[command("readwrite", 1, Other, Refused, Nothing, "Ends READONLY.")]
    fn read_write(
        call: &mut Call<'_>,
        _: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        call.session.identity.read_only = false;
        reply.ok();
        Ok(())
    }

    #[command("reset", 1, Login, RunsAtOnce, Watches, "Makes the connection as new.")]
    fn reset(call: &mut Call<'_>, _: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
        let Identity { number, peer, .. } = call.session.identity;
        call.session.identity = Identity::new(number, peer, &call.shared.settings);
        call.session.transaction.reset();
        call.session.unsubscribe_from_all(call.shared);
        reply.simple("RESET");
        Ok(())
    }

    #[command("quit", -1, Login, RunsAtOnce, Watches, "Closes the connection.")]
    fn quit(call: &mut Call<'_>, _: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
        call.session.stop();
        reply.ok();
        Ok(())
    }

    /// Proxies check health with this, so a node that cannot serve says so.
    #[command("ping", -1, Other, Queued, Nothing, "Tells whether the node can serve.")]
    fn ping(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        let (session, shared) = (&mut *call.session, &mut *call.shared);
        let down = match session.identity.read_only {
            // The transaction's own reply will tell.
            _ if session.transaction.is_open => None,
            true => shared.refuses,
            false => shared.unavailable(call.node),
        };
        match (arguments.len(), down) {
            (3.., _) => return Err(Error::Arity),
            (_, Some(reason)) => session.refuse(Refusal::Down(reason), shared),
            _ if session.only_listens() => {
                reply.array(2);
                reply.bulk("pong");
                reply.bulk(arguments.get(1).unwrap_or_default());
            }
            (2, _) => reply.bulk(&arguments[1]),
            _ => reply.raw(b"+PONG\r\n"),
        }
        session.was_told_down |= down.is_some();
        Ok(())
    }

    #[command("echo", 2, Other, Queued, Nothing, "Returns its argument.")]
    fn echo(
        _: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        reply.bulk(&arguments[1]);
        Ok(())
    }
);

/// The reply to `HELLO`, which is in the version just chosen.
fn greeting(identity: &Identity) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut reply = Writer::new(&mut bytes, identity.version);
    reply.map(7);
    ["server", "kcensus", "version", REDIS_VERSION, "proto"]
        .iter()
        .for_each(|word| reply.bulk(word));
    reply.integer(identity.version_number());
    reply.bulk("id");
    reply.integer(identity.number as i64);
    ["mode", "standalone", "role", "master", "modules"].iter().for_each(|word| reply.bulk(word));
    reply.array(0);
    bytes
}

pub(super) fn select(
    call: &mut Call<'_>,
    arguments: Arguments<'_>,
    reply: &mut Writer<'_>,
) -> Result<(), Error> {
    call.session.identity.database = Database::parse(&arguments[1])?;
    reply.ok();
    Ok(())
}
