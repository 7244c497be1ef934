//! The workload's steps that subscribe or wait. Each ends with no subscription, and has one reply to a command.

use rand::prelude::*;

use super::{Words, Workload};

const STEPS: &[&str] = &[
    "SUBSCRIBE $key; PING [$short]; GET $key; PSUBSCRIBE $key; UNSUBSCRIBE; PUNSUBSCRIBE $key; PING",
    "SSUBSCRIBE $key; UNSUBSCRIBE; PUBSUB SHARDNUMSUB $key; PUBLISH $key $short; SUNSUBSCRIBE $key",
    "PUBLISH $key $value [$junk]; SPUBLISH $key $value; PUNSUBSCRIBE [$key]",
    "MULTI; PUBLISH $key $value; PUBSUB NUMSUB $key $any; PUBSUB CHANNELS $key; EXEC",
    "DEL $key; RPUSH $key $value; BLPOP $key 0; BLMOVE $key $any LEFT LEFT 0.001; EXISTS $key",
    "DEL $key; XADD $key 1 f $short; XREAD BLOCK 0 STREAMS $key 0; XREAD BLOCK 1 STREAMS $key 1; DEL $key",
    "CONFIG SET $junk 1; CONFIG SET hz $junk; CLIENT UNBLOCK 0 [$junk]; CLIENT KILL ID 0; WAIT 0 -1",
    "COMMAND GETKEYS ZUNIONSTORE $key 2 $any $any; COMMAND GETKEYS XREAD STREAMS $key $any 0 0",
];

impl Workload {
    pub(super) fn listening(&mut self, key: &str) -> Vec<Words> {
        let step = STEPS.choose(&mut self.random).unwrap();
        step.split("; ").map(|command| self.command(&[command], key)).collect()
    }
}
