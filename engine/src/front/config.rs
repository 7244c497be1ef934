//! Redis's settings, as `CONFIG` shows and changes them. A change is this node's, until it restarts.
//! Only `notify-keyspace-events`, which is not here, is the whole cluster's.

use std::collections::BTreeMap;

use kcensus_codec::resp::parse_integer;

use super::shared::Shared;
use crate::store::MAX_VALUE_BYTES;

const MAX_TEXT_BYTES: usize = 256;

const SYNCED: &str = "a node that has a log syncs every write to it before the reply";
const FROM_FILE: &str = "it is set in the node's config file";
const IMMUTABLE: &str = "can't set immutable config";

pub(super) struct Setting {
    /// Its name, and then its older ones.
    pub names: &'static [&'static str],
    kind: Kind,
}

#[derive(Clone, Copy)]
enum Kind {
    /// These three are remembered, and start as given.
    Number(i64),
    Flag(bool),
    Text(&'static str),
    /// Any other value is refused, for this reason.
    Fixed(fn(&Shared) -> String, &'static str),
}

macro_rules! settings {
    ($($($name:literal)|+ => $kind:expr,)*) => {
        pub(super) const SETTINGS: &[Setting] = {
            use Kind::*;
            &[$(Setting { names: &[$($name),+], kind: $kind }),*]
        };
    };
}

settings! {
    "slowlog-log-slower-than" => Number(1_000_000),
    "slowlog-max-len" => Number(128),

    "appendfsync" => Fixed(|_| "always".into(), SYNCED),
    "appendonly" => Fixed(|it| yes_or_no(it.settings.durable).into(), FROM_FILE),
    "cluster-enabled" => Fixed(|_| "no".into(), IMMUTABLE),
    "databases" => Fixed(|_| 16.to_string(), IMMUTABLE),
    "maxclients" => Fixed(|it| it.settings.limits.connections.to_string(), FROM_FILE),
    "maxmemory" => Fixed(|it| it.memory_bytes.unwrap_or(0).to_string(), FROM_FILE),
    "maxmemory-policy" => Fixed(|_| "noeviction".into(), "eviction would lose acknowledged writes"),
    "no-appendfsync-on-rewrite" => Fixed(|_| "no".into(), SYNCED),
    "proto-max-bulk-len" => Fixed(|_| MAX_VALUE_BYTES.to_string(), IMMUTABLE),
    "timeout" => Fixed(|_| 0.to_string(), "idle connections are not closed"),

    // The rest tune parts of Redis that have no counterpart here.
    "active-expire-effort" => Number(1),
    "activedefrag" => Flag(false),
    "activerehashing" => Flag(true),
    "aof-rewrite-incremental-fsync" => Flag(true),
    "aof-use-rdb-preamble" => Flag(true),
    "auto-aof-rewrite-min-size" => Number(64 << 20),
    "auto-aof-rewrite-percentage" => Number(100),
    "busy-reply-threshold" | "lua-time-limit" => Number(5000),
    "client-output-buffer-limit" => Text("normal 0 0 0 slave 0 0 0 pubsub 0 0 0"),
    "client-query-buffer-limit" => Number(1 << 30),
    "dynamic-hz" => Flag(true),
    "hash-max-listpack-entries" | "hash-max-ziplist-entries" => Number(512),
    "hash-max-listpack-value" | "hash-max-ziplist-value" => Number(64),
    "hll-sparse-max-bytes" => Number(3000),
    "hz" => Number(10),
    "latency-monitor-threshold" => Number(0),
    "latency-tracking" => Flag(false),
    "lazyfree-lazy-eviction" => Flag(false),
    "lazyfree-lazy-expire" => Flag(false),
    "lazyfree-lazy-server-del" => Flag(false),
    "lazyfree-lazy-user-del" => Flag(false),
    "lazyfree-lazy-user-flush" => Flag(false),
    "lfu-decay-time" => Number(1),
    "lfu-log-factor" => Number(10),
    "list-compress-depth" => Number(0),
    "list-max-listpack-size" | "list-max-ziplist-size" => Number(-2),
    "loglevel" => Text("notice"),
    "maxmemory-samples" => Number(5),
    "min-replicas-max-lag" | "min-slaves-max-lag" => Number(10),
    "min-replicas-to-write" | "min-slaves-to-write" => Number(0),
    "rdb-key-save-delay" => Number(0),
    "rdbcompression" => Flag(true),
    "repl-backlog-size" => Number(1 << 20),
    "repl-ping-replica-period" | "repl-ping-slave-period" => Number(10),
    "repl-timeout" => Number(60),
    "replica-read-only" | "slave-read-only" => Flag(true),
    "replica-serve-stale-data" | "slave-serve-stale-data" => Flag(true),
    "sanitize-dump-payload" => Text("yes"),
    "save" => Text(""),
    "set-max-intset-entries" => Number(512),
    "stop-writes-on-bgsave-error" => Flag(true),
    "stream-node-max-bytes" => Number(4096),
    "stream-node-max-entries" => Number(100),
    "tcp-keepalive" => Number(300),
    "zset-max-listpack-entries" | "zset-max-ziplist-entries" => Number(128),
    "zset-max-listpack-value" | "zset-max-ziplist-value" => Number(64),
}

/// The settings that were changed, by their first names.
#[derive(Default)]
pub(super) struct Config(BTreeMap<&'static str, String>);

impl Config {
    /// Takes a value that [`Setting::check`] gave.
    pub fn set(&mut self, setting: &Setting, value: String) {
        self.0.insert(setting.names[0], value);
    }
}

impl Shared {
    /// Puts the settings that have an effect into force.
    pub fn follow_config(&mut self) {
        let number = |name: &str| amount(&Setting::find(name.as_bytes())?.value(self));
        let [slower_than_us, entries] = ["slowlog-log-slower-than", "slowlog-max-len"].map(number);
        self.stats.limit_slow_log(slower_than_us.unwrap_or(-1), entries.unwrap_or(0));
    }
}

impl Setting {
    pub fn find(name: &[u8]) -> Option<&'static Self> {
        let is_it = |known: &&str| name.eq_ignore_ascii_case(known.as_bytes());
        SETTINGS.iter().find(|setting| setting.names.iter().any(is_it))
    }

    pub fn value(&self, shared: &Shared) -> String {
        match (self.kind, shared.config.0.get(self.names[0])) {
            (Kind::Fixed(value, _), _) => value(shared),
            (_, Some(changed)) => changed.clone(),
            (Kind::Number(number), None) => number.to_string(),
            (Kind::Flag(flag), None) => yes_or_no(flag).into(),
            (Kind::Text(text), None) => text.into(),
        }
    }

    /// The value as it will be shown, or why it is refused.
    pub fn check(&self, word: &[u8], shared: &Shared) -> Result<String, &'static str> {
        let text = str::from_utf8(word).ok().filter(|text| text.len() <= MAX_TEXT_BYTES);
        let text = text.ok_or("argument must be a text of at most 256 bytes")?.to_lowercase();
        match self.kind {
            Kind::Number(_) => (amount(&text).map(|number| number.to_string()))
                .ok_or("argument couldn't be parsed into an integer"),
            Kind::Flag(_) if text != "yes" && text != "no" => Err("argument must be 'yes' or 'no'"),
            Kind::Fixed(value, reason) if text != value(shared) => Err(reason),
            _ => Ok(text),
        }
    }
}

fn yes_or_no(flag: bool) -> &'static str {
    if flag { "yes" } else { "no" }
}

/// A number, perhaps with a unit of size.
fn amount(text: &str) -> Option<i64> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[digits.len()..] {
        "" | "b" => 1,
        "k" => 1000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return None,
    };
    parse_integer(digits.as_bytes())?.checked_mul(unit)
}
