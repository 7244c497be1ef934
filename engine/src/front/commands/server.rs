//! What a node says of itself, in the words that Redis's clients and proxies look for.

use std::fmt::Write;

use kcensus_codec::resp::{Arguments, Writer};

use crate::front::call::{Call, commands};
use crate::store::REDIS_VERSION;
use crate::store::error::Error;
use crate::store::{Counts, Database};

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
        let all =
            arguments.len() == 1 || ["all", "default", "everything"].into_iter().any(asks_for);
        let mut text = String::new();
        for (name, lines) in sections(call).iter().filter(|section| all || asks_for(section.0)) {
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
);

fn sections(call: &mut Call<'_>) -> [(&'static str, Vec<String>); 8] {
    let available = call.shared.unavailable(call.node).is_none();
    let (shared, store) = (&*call.shared, call.node.store());
    let (settings, counters) = (&shared.settings, shared.counters);
    let uptime = shared.now - shared.started.unwrap_or(shared.now);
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
            uptime_in_seconds: uptime.as_secs()),
        ),
        (
            "Clients",
            lines!(connected_clients: counters.connections, maxclients: settings.limits.connections,
            blocked_clients: 0, requests_in_flight: counters.in_flight_requests),
        ),
        (
            "Memory",
            lines!(used_memory: shared.weight_bytes(call.node),
            maxmemory: shared.memory_bytes.unwrap_or(0), maxmemory_policy: "noeviction"),
        ),
        ("Persistence", lines!(loading: 0, aof_enabled: u8::from(settings.durable))),
        (
            "Stats",
            lines!(total_connections_received: counters.connections_opened,
            total_commands_processed: counters.commands, rejected_connections: counters.connections_refused,
            client_output_buffer_limit_disconnections: counters.slow_readers_closed,
            acl_access_denied_auth: counters.failed_logins, protocol_errors: counters.protocol_errors,
            failed_not_applied: counters.not_applied, failed_unknown: counters.unknown,
            refused_for_memory: counters.refused_for_memory, swept_keys: counters.swept_keys),
        ),
        // Some clients remember any other role long after an outage, and send that node no writes.
        (
            "Replication",
            lines!(role: "master", connected_slaves: 0, kcensus_available: u8::from(available)),
        ),
        ("Cluster", lines!(cluster_enabled: 0)),
        ("Keyspace", keyspace.collect()),
    ]
}
