//! Seeded random commands, right and wrong, to which Redis 7.0 and kcensus must reply alike.
//!
//! It stays clear of what docs/commands.md lists as different.

mod collections;
mod databases;
mod listeners;
mod streams;

use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

/// `$name` stands for one of a kind of word, and a word in brackets may be left out.
const ON_ONE_KEY: &[&str] = &[
    "SET $key $value",
    "SET $key $integer",
    "set $key $value [$condition] [GET] [$expiry] [$junk]",
    "SET $key $integer [KEEPTTL] [$condition] [$condition]",
    "SET $key $value $expiry $expiry",
    "SET $key $value $unit $bad_time",
    "SETNX $key $value",
    "SETEX $key $seconds $value",
    "PSETEX $key $milliseconds $value",
    "SETEX $key $bad_time $value",
    "GETSET $key $value",
    "GET $key",
    "gEt $key [$junk]",
    "GETDEL $key",
    "GETEX $key [$expiry] [PERSIST]",
    "INCR $key",
    "DECR $key",
    "INCRBY $key $integer",
    "DECRBY $key $integer",
    "INCRBYFLOAT $key $float",
    "APPEND $key $value",
    "STRLEN $key",
    "GETRANGE $key $index $index",
    "DEL $key",
    "EXISTS $key $key",
    "TYPE $key",
    "EXPIRE $key $seconds [$when] [$when]",
    "PEXPIRE $key $milliseconds [$when] [$junk]",
    "EXPIREAT $key $unix_seconds [$when]",
    "PEXPIREAT $key $unix_milliseconds [$when]",
    "EXPIRE $key $bad_time [$when]",
    "PERSIST $key",
    "TTL $key",
    "PTTL $key",
    "EXPIRETIME $key",
    "PEXPIRETIME $key",
    "HSET $key $field $short [$field] [$short]",
    "HSET $key $field $integer $field $short",
    "HMSET $key $field $short",
    "HSETNX $key $field $short",
    "HGET $key $field",
    "HMGET $key $field $field [$field]",
    "HDEL $key $field [$field] [$field]",
    "HEXISTS $key $field",
    "HLEN $key",
    "HSTRLEN $key $field",
    "HINCRBY $key $field $integer",
    "HINCRBYFLOAT $key $field $small_float",
    "HGETALL $key",
    "HKEYS $key",
    "HVALS $key",
];

const ON_SEVERAL_KEYS: &[&str] = &[
    "RENAME $any $any",
    "RENAMENX $any $any",
    "MSETNX $any $value [$any] [$value]",
    "MSET $any $value $any $value [$any] [$value]",
    "MGET $any $any $any $any",
    "DEL $any $any [$any]",
    "EXISTS $any $any $any",
    "TOUCH $any $any",
    "UNLINK $any $any",
    "PING [$short] [$short]",
    "ECHO [$value]",
    "SELECT 0",
    "UNWATCH",
    "NOSUCH [$short] [$value]",
    "MULTI",
    "WATCH $any",
];

const OUTSIDE_TRANSACTIONS: &[&str] = &[
    "KEYS $any",
    "HSCAN $any 0",
    "HSCAN $any 0 MATCH $pattern",
    "SET $any $value EXAT 1",
    "GETEX $any PXAT 1",
    "EXEC [$junk]",
    "DISCARD",
    "CLIENT SETNAME $short",
    "CLIENT GETNAME [$junk]",
    "CLIENT $junk",
    "AUTH [default] $short",
    "HELLO $bad_version",
    "COMMAND GETKEYS MSET $any $short $any $short",
    "SELECT $database",
];

pub type Words = Vec<String>;

pub struct Workload {
    random: ChaCha8Rng,
    /// Sets this workload's keys apart from any other's.
    prefix: String,
}

impl Workload {
    pub fn new(seed: u64, prefix: String) -> Self {
        Self { random: ChaCha8Rng::seed_from_u64(seed), prefix }
    }

    /// One command, or one transaction.
    pub fn step(&mut self) -> Vec<Words> {
        let key = self.word("any", "");
        if self.random.random_ratio(1, 1000) {
            return self.flush();
        }
        if self.random.random_ratio(1, 3) {
            return self.on_collections();
        }
        if self.random.random_ratio(1, 3) {
            return self.on_streams();
        }
        match self.random.random_range(0..20) {
            0..14 => vec![self.command(ON_ONE_KEY, &key)],
            14 | 15 => vec![self.command(&ON_SEVERAL_KEYS[..ON_SEVERAL_KEYS.len() - 2], "")],
            16 => vec![self.command(OUTSIDE_TRANSACTIONS, "")],
            // Redis ends a wait only at its next tick, so these are few.
            17 if self.random.random_ratio(1, 5) => self.listening(&key),
            17 => self.on_databases(&key),
            _ => self.transaction(),
        }
    }

    /// Redis spares a watcher whose key did not exist, so this one's does.
    fn flush(&mut self) -> Vec<Words> {
        let forms = [
            "$flush [$manner] [$junk]",
            "MULTI; SET $any $value; $flush [$manner]; INCR $key; EXEC; KEYS *",
            "SET $key 1; WATCH $key; $flush; MULTI; SET $key 2; EXEC",
        ];
        let (form, key) = (forms.choose(&mut self.random).unwrap(), self.word("any", ""));
        form.split("; ").map(|command| self.command(&[command], &key)).collect()
    }

    fn transaction(&mut self) -> Vec<Words> {
        let (watched, mut commands) = (self.word("any", ""), Vec::new());
        if self.random.random() {
            commands.push(self.command(&["WATCH $key"], &watched));
            commands.push(self.command(&["SET $any $value", "GET $key", "UNWATCH"], &watched));
            commands.push(self.command(ON_ONE_KEY, &watched));
        }
        commands.push(vec!["MULTI".into()]);
        for _ in 0..self.random.random_range(0..5) {
            let forms = if self.random.random_ratio(1, 4) { ON_SEVERAL_KEYS } else { ON_ONE_KEY };
            let key = self.word("any", "");
            commands.push(self.command(forms, &key));
        }
        commands.push(self.command(&["EXEC", "EXEC", "EXEC", "EXEC", "DISCARD", "EXEC now"], ""));
        commands
    }

    fn command(&mut self, forms: &[&str], key: &str) -> Words {
        let mut words = Vec::new();
        for part in forms.choose(&mut self.random).unwrap().split(' ') {
            if part.starts_with('[') && self.random.random_ratio(2, 3) {
                continue;
            }
            match part.trim_matches(['[', ']']) {
                "$expiry" => words.extend(self.command(
                    &[
                        "EX $seconds",
                        "px $milliseconds",
                        "EXAT $unix_seconds",
                        "PXAT $unix_milliseconds",
                    ],
                    key,
                )),
                part => words
                    .push(part.strip_prefix('$').map_or(part.into(), |kind| self.word(kind, key))),
            }
        }
        words
    }

    fn word(&mut self, kind: &str, key: &str) -> String {
        // Deadlines lie far enough apart to compare alike on both servers' clocks.
        let seconds = self.random.random_range(1..1_000_000u64) * 10_000;
        if let Some(word) = self.word_of_collections(kind).or_else(|| self.word_of_streams(kind)) {
            return word;
        }
        let choices = match kind {
            "key" => return key.into(),
            "tagged" => return format!("{{{}}}{}", self.prefix, self.random.random_range(0..26)),
            "any" if self.random.random() => return self.word("tagged", key),
            "any" => return format!("{}:{}", self.prefix, self.random.random_range(0..8)),
            "value" if self.random.random_ratio(1, 8) => {
                return "long".repeat(self.random.random_range(1..3000));
            }
            "seconds" => return seconds.to_string(),
            "milliseconds" => return (seconds * 1000).to_string(),
            "unix_seconds" => return (30_000_000_000 + seconds).to_string(),
            "unix_milliseconds" => {
                return (30_000_000_000_499 + seconds * 1000 + seconds % 3).to_string();
            }
            "value" | "short" => {
                "|a|7|-3|1.5|two words|line\r\nbreak|é|007| 1|0123456789abcdefghij"
            }
            "integer" => {
                "0|1|-1|12|-250|9223372036854775807|-9223372036854775808|9223372036854775808|+1|1.0|x"
            }
            "float" => "0.1|-2.5e3|1e-19|1000.1|1e300|-1e4932|3|inf|nan|1e|",
            "small_float" => "0.1|-2.5e3|1e-19|1000.1|3|inf|x",
            "index" => "0|1|3|-1|-2|-30|100|x",
            "field" => "f|g|h|1|",
            "pattern" => "?|[f-g]|[^f]*|\\1|*",
            "condition" => "NX|xx",
            "when" => "NX|XX|gt|LT",
            "unit" => "EX|PX|EXAT|PXAT",
            "bad_time" => "0|-5|x|1.5",
            "bad_version" => "1|4|x",
            "database" => "-1|99",
            "db" => "0|1|1|15|16|x",
            "flush" => "FLUSHALL|flushdb",
            "manner" => "ASYNC|sync",
            "junk" => "junk",
            _ => unreachable!("no word is a {kind}"),
        };
        choices.split('|').choose(&mut self.random).unwrap().into()
    }
}
