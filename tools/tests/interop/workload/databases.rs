//! The workload's steps on several databases, and on keys of any type. Each ends in database 0.

use rand::prelude::*;

use super::{Words, Workload};

const STEPS: &[&str] = &[
    "MOVE $key $db; EXISTS $key; SELECT $db; TYPE $key; TTL $key; MOVE $key $db; SELECT 0",
    "COPY $key $any [REPLACE] [$junk]",
    "COPY $key $key DB $db [REPLACE]; SELECT $db; GET $key; PTTL $key; SELECT 0",
    "SELECT $db; SET $key $value [$expiry]; COPY $key $any DB $db; KEYS $key; SELECT 0",
    "SWAPDB $db $db; TYPE $key; GET $any",
    "MULTI; INCR $key; SELECT $db; APPEND $key 1; KEYS $key; EXEC; GET $key; SELECT 0",
    "SELECT 15; FLUSHDB; RANDOMKEY; SET $key 1; MULTI; DBSIZE; RANDOMKEY; SCAN 0 TYPE string; EXEC; SELECT 0",
    "SET $key 1; WATCH $key; SELECT $db; SET $key 2; MULTI; SELECT 15; EXEC; GET $key; SELECT 0",
    "SET $key $value; OBJECT ENCODING $key; OBJECT REFCOUNT $key [$junk]; OBJECT $junk",
    "RESTORE $key 0 $junk [REPLACE] [ABSTTL] [FREQ] [$index]",
    "RESTORE $key $bad_time $junk REPLACE",
];

impl Workload {
    pub(super) fn on_databases(&mut self, key: &str) -> Vec<Words> {
        let step = STEPS.choose(&mut self.random).unwrap();
        step.split("; ").map(|command| self.command(&[command], key)).collect()
    }
}
