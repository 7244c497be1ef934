//! Subscribing. To publish is an op of the store.

use kcensus_codec::resp::{Arguments, Writer};

use super::subcommand::{bad_subcommand, help};
use crate::front::call::{Call, commands};
use crate::front::channels::SUBSCRIPTION_BYTES;
use crate::front::replies::Kind;
use crate::store::error::Error;
use crate::store::syntax::{Keyword, pattern};
use crate::store::{MAX_KEY_BYTES, Space, glob};

pub(super) const GROUP: &str = "pubsub";

commands!(
    #[command("subscribe", -2, Other, Refused, RepliesAndCluster, "Listens to channels.")]
    fn to_channels(
        call: &mut Call<'_>,
        words: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        subscribe(call, Space::Channel, words)
    }

    #[command("psubscribe", -2, Other, Refused, RepliesAndCluster, "Listens to the channels that match patterns.")]
    fn to_patterns(
        call: &mut Call<'_>,
        words: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        words.skip(1).iter().try_for_each(|word| pattern(word).map(drop))?;
        subscribe(call, Space::Pattern, words)
    }

    #[command("ssubscribe", -2, Other, Refused, RepliesAndCluster, "Listens to sharded channels.")]
    fn to_sharded(
        call: &mut Call<'_>,
        words: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        subscribe(call, Space::Sharded, words)
    }

    #[command("unsubscribe", -1, Other, Refused, Replies, "Stops listening to channels.")]
    fn from_channels(
        call: &mut Call<'_>,
        words: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        unsubscribe(call, Space::Channel, words)
    }

    #[command("punsubscribe", -1, Other, Refused, Replies, "Stops listening to patterns.")]
    fn from_patterns(
        call: &mut Call<'_>,
        words: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        unsubscribe(call, Space::Pattern, words)
    }

    #[command("sunsubscribe", -1, Other, Refused, Replies, "Stops listening to sharded channels.")]
    fn from_sharded(
        call: &mut Call<'_>,
        words: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        unsubscribe(call, Space::Sharded, words)
    }

    #[command("pubsub", -2, Other, Queued, Nothing, "Describes this node's subscribers.")]
    fn pubsub(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        const KNOWN: &[&str] =
            &["channels", "numpat", "numsub", "shardchannels", "shardnumsub", "help"];
        let (channels, subcommand) = (&call.shared.channels, Keyword::new(&arguments[1]));
        let is_sharded = subcommand.as_str().starts_with("shard");
        let space = if is_sharded { Space::Sharded } else { Space::Channel };
        match (subcommand.as_str(), arguments.len()) {
            ("channels" | "shardchannels", 2 | 3) => {
                let pattern = pattern(arguments.get(2).unwrap_or(b"*"))?;
                let names = channels.names(space).filter(|name| glob::matches(pattern, name));
                let names: Vec<_> = names.collect();
                reply.array(names.len());
                names.iter().for_each(|name| reply.bulk(name));
            }
            ("numsub" | "shardnumsub", words) => {
                reply.array(2 * (words - 2));
                for name in arguments.skip(2).iter() {
                    reply.bulk(name);
                    reply.count(channels.subscribers(space, name));
                }
            }
            ("numpat", 2) => reply.count(channels.names(Space::Pattern).len()),
            ("help", 2) => help("pubsub", KNOWN, reply),
            _ => return Err(bad_subcommand("pubsub", &arguments[1], KNOWN)),
        }
        Ok(())
    }
);

const HAVE_SUBCOMMANDS: [&str; 11] = [
    "client", "command", "config", "function", "memory", "object", "pubsub", "script", "slowlog",
    "xgroup", "xinfo",
];

/// Refuses what a connection that only listens may not do.
pub(in crate::front) fn check_listener(command: &str, words: Arguments<'_>) -> Result<(), String> {
    if command.ends_with("subscribe") || ["ping", "quit", "reset"].contains(&command) {
        return Ok(());
    }
    let subcommand = words.get(1).filter(|_| HAVE_SUBCOMMANDS.contains(&command));
    let subcommand = subcommand.map(|it| format!("|{}", it.to_ascii_lowercase().escape_ascii()));
    let command = format!("{command}{:.64}", subcommand.unwrap_or_default());
    Err(format!(
        "ERR Can't execute '{command}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
         allowed in this context"
    ))
}

fn subscribe(call: &mut Call<'_>, space: Space, words: Arguments<'_>) -> Result<(), Error> {
    let names = words.skip(1);
    if names.longest_bytes() > MAX_KEY_BYTES {
        return Err(Error::Refused("ERR a channel's name is limited to 16 KiB"));
    }
    let bytes: usize = names.iter().map(|name| name.len() + SUBSCRIPTION_BYTES).sum();
    if call.session.subscriptions.bytes + bytes > call.shared.settings.limits.reply_buffer_bytes {
        return Err(Error::Refused("ERR this connection has too many subscriptions"));
    }
    let mut confirmations = Vec::new();
    for name in names.iter() {
        call.session.subscribe(space, name, call.shared);
        confirm(call, (space, &words[0]), Some(name), &mut confirmations);
    }
    call.shared.listening.send(call.node);
    if !call.shared.listening.is_confirmed() {
        let ticket = call.session.launch(Kind::Echo, false, 0, call.shared);
        call.shared.listening.confirm(ticket);
    }
    call.session.push(&confirmations, call.shared);
    Ok(())
}

fn unsubscribe(call: &mut Call<'_>, space: Space, words: Arguments<'_>) -> Result<(), Error> {
    let all = (words.len() == 1).then(|| call.session.subscriptions.of(space).clone());
    let mut confirmations = Vec::new();
    for name in words.skip(1).iter().chain(all.iter().flatten().map(|name| &**name)) {
        call.session.unsubscribe(space, name, call.shared);
        confirm(call, (space, &words[0]), Some(name), &mut confirmations);
    }
    if confirmations.is_empty() {
        confirm(call, (space, &words[0]), None, &mut confirmations);
    }
    call.session.push(&confirmations, call.shared);
    Ok(())
}

fn confirm(
    call: &Call<'_>,
    (space, command): (Space, &[u8]),
    name: Option<&[u8]>,
    out: &mut Vec<u8>,
) {
    let count = |space| call.session.subscriptions.of(space).len();
    let mut reply = Writer::new(out, call.session.identity.version);
    reply.push(3);
    reply.bulk(command.to_ascii_lowercase());
    match name {
        Some(name) => reply.bulk(name),
        None => reply.null(),
    }
    reply.count(match space {
        Space::Sharded => count(space),
        Space::Channel | Space::Pattern => count(Space::Channel) + count(Space::Pattern),
    });
}
