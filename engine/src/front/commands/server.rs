//! What a node says of itself, in the words that Redis's clients and proxies look for.

use std::fmt::Write;

use kcensus_codec::resp::{Arguments, Writer, parse_integer};

use crate::front::call::{Call, commands};
use crate::front::stats::Usage;
use crate::protocol::LOADING;
use crate::store::REDIS_VERSION;
use crate::store::error::{Error, NOT_AN_INTEGER};
use crate::store::{Counts, Database, Space};

const GROUP: &str = "server";

commands!(
    #[command("info", -1, Other, Queued, Nothing, "Describes the node.")]
    fn info(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        let asks_for = |name: &str| {
            arguments.skip(1).iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
        };
        let all = asks_for("all") || asks_for("everything");
        let usual = arguments.len() == 1 || asks_for("default");
        let is_wanted = |name| all || usual && name != "Commandstats" || asks_for(name);
        let mut text = String::new();
        for (name, lines) in sections(call).iter().filter(|section| is_wanted(section.0)) {
            _ = write!(text, "{}# {name}\r\n", if text.is_empty() { "" } else { "\r\n" });
            lines.iter().for_each(|line| _ = write!(text, "{line}\r\n"));
        }
        reply.verbatim(&text);
        Ok(())
    }

    #[command("time", 1, Other, Queued, Cluster, "Returns the cluster's time.")]
    fn time(call: &mut Call<'_>, _: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
        crate::store::write_time(call.stamp().now_ms, reply);
        Ok(())
    }

    #[command("role", 1, Other, Queued, Nothing, "Says that the node takes writes.")]
    fn role(_: &mut Call<'_>, _: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
        reply.array(3);
        reply.bulk("master");
        reply.integer(0);
        reply.array(0);
        Ok(())
    }

    #[command("save", 1, Other, Refused, Nothing, "Is refused: take a backup instead.")]
    fn save(_: &mut Call<'_>, _: Arguments<'_>, _: &mut Writer<'_>) -> Result<(), Error> {
        Err(Error::Invalid("ERR a node writes no RDB file; use `kcensus backup`"))
    }

    #[command("shutdown", -1, Other, Refused, Nothing, "Is refused: signal the process instead.")]
    fn shut_down(_: &mut Call<'_>, _: Arguments<'_>, _: &mut Writer<'_>) -> Result<(), Error> {
        Err(Error::Invalid("ERR no client can stop a node; send its process SIGTERM"))
    }

    /// A write is on f+1 replicas before it is answered, so there is nothing to wait for.
    #[command(
        "wait",
        3,
        Other,
        Queued,
        Nothing,
        "Counts the further replicas that surely have a write."
    )]
    fn wait(
        call: &mut Call<'_>,
        words: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        check_wait(words)?;
        reply.count(call.node.status().f);
        Ok(())
    }

    #[command("waitaof", 4, Other, Queued, Nothing, "Counts the disks that surely have a write.")]
    fn wait_for_disks(
        call: &mut Call<'_>,
        words: Arguments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<(), Error> {
        check_wait(words)?;
        let durable = usize::from(call.shared.settings.durable);
        reply.array(2);
        reply.count(durable);
        reply.count(durable * call.node.status().f);
        Ok(())
    }
);

fn check_wait(words: Arguments<'_>) -> Result<(), Error> {
    let mut numbers = words.skip(1).iter().map(parse_integer);
    if !numbers.by_ref().take(words.len() - 2).all(|count| count.is_some()) {
        return Err(Error::Invalid(NOT_AN_INTEGER));
    }
    match numbers.next().flatten() {
        Some(0..) => Ok(()),
        Some(_) => Err(Error::Invalid("ERR timeout is negative")),
        None => Err(Error::Invalid("ERR timeout is not an integer or out of range")),
    }
}

fn human(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
        0 => format!("{bytes}B"),
        power => {
            let unit = ["K", "M", "G", "T"][power as usize - 1];
            format!("{:.2}{unit}", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}

fn command_stats(call: &Call<'_>) -> Vec<String> {
    let all = call.shared.stats.commands.iter().enumerate();
    let line = |(number, Usage { calls, time, rejected, failed, .. }): (usize, &Usage)| {
        let (name, usec) = (call.commands.name(number), time.as_micros());
        let mean = usec as f64 / (*calls).max(1) as f64;
        format!(
            "cmdstat_{name}:calls={calls},usec={usec},usec_per_call={mean:.2},rejected_calls={rejected},\
             failed_calls={failed}"
        )
    };
    all.filter(|(_, usage)| **usage != Usage::default()).map(line).collect()
}

fn sections(call: &mut Call<'_>) -> [(&'static str, Vec<String>); 10] {
    let available = call.shared.unavailable(call.node).is_none();
    let (shared, store) = (&*call.shared, call.node.store());
    let (settings, counters) = (&shared.settings, shared.counters);
    let (scripts, script_bytes) = store.scripts();
    let uptime = shared.now - shared.started.unwrap_or(shared.now);
    let (used_bytes, most_bytes) =
        (shared.weight_bytes(call.node), shared.memory_bytes.unwrap_or(0));
    let subscribed = |space| shared.channels.names(space).len();
    let errors =
        shared.stats.codes.iter().map(|(code, count)| format!("errorstat_{code}:count={count}"));
    macro_rules! lines {
        ($($name:ident: $value:expr),*) => { vec![$(format!("{}:{}", stringify!($name), $value)),*] };
    }
    let keyspace = Database::all().filter_map(|database| {
        let (number, Counts { keys, expiring_keys }) = (database.number(), store.counts(database));
        (keys > 0).then(|| format!("db{number}:keys={keys},expires={expiring_keys},avg_ttl=0"))
    });
    [
        (
            "Server",
            lines!(redis_version: REDIS_VERSION, redis_mode: "standalone",
            kcensus_version: env!("CARGO_PKG_VERSION"), kcensus_node: settings.node,
            os: std::env::consts::OS, arch_bits: usize::BITS, uptime_in_seconds: uptime.as_secs(),
            uptime_in_days: uptime.as_secs() / 86_400),
        ),
        (
            "Clients",
            lines!(connected_clients: counters.connections, maxclients: settings.limits.connections,
            blocked_clients: counters.blocked, requests_in_flight: counters.in_flight_requests),
        ),
        (
            "Memory",
            lines!(used_memory: used_bytes, used_memory_human: human(used_bytes),
            maxmemory: most_bytes, maxmemory_human: human(most_bytes), maxmemory_policy: "noeviction",
            number_of_cached_scripts: scripts, used_memory_lua: script_bytes),
        ),
        (
            "Persistence",
            lines!(loading: u8::from(shared.refuses == Some(LOADING) || call.node.store().is_loading()), rdb_bgsave_in_progress: 0, aof_enabled: u8::from(settings.durable),
            aof_rewrite_in_progress: 0, aof_rewrite_scheduled: 0),
        ),
        (
            "Stats",
            lines!(total_connections_received: counters.connections_opened,
            total_commands_processed: counters.commands, rejected_connections: counters.connections_refused,
            client_output_buffer_limit_disconnections: counters.slow_readers_closed,
            acl_access_denied_auth: counters.failed_logins, protocol_errors: counters.protocol_errors,
            failed_not_applied: counters.not_applied, failed_unknown: counters.unknown,
            refused_for_memory: counters.refused_for_memory, swept_keys: counters.swept_keys,
            evicted_keys: 0, total_error_replies: shared.stats.errors,
            pubsub_channels: subscribed(Space::Channel), pubsub_patterns: subscribed(Space::Pattern),
            pubsubshard_channels: subscribed(Space::Sharded), subscribers_dropped: counters.subscribers_dropped),
        ),
        // Some clients remember any other role long after an outage, and send that node no writes.
        (
            "Replication",
            lines!(role: "master", connected_slaves: 0, kcensus_available: u8::from(available)),
        ),
        ("Commandstats", command_stats(call)),
        ("Errorstats", errors.collect()),
        ("Cluster", lines!(cluster_enabled: 0)),
        ("Keyspace", keyspace.collect()),
    ]
}
