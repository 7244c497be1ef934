//! Times the writes to disk: for the planner, and to notice one that does not finish.

use std::time::Duration;

use super::context::Context;
use super::policy;
use crate::protocol::Time;

#[derive(Clone, Debug, Default)]
pub struct DiskWatch {
    /// The oldest write that is awaited, and since when.
    write: Option<(u64, Time)>,
    /// What the latest writes took, oldest first, and the median of that.
    recent_us: [u32; policy::TIMED_WRITES],
    write_us: u32,
}

impl DiskWatch {
    /// Ends a turn. No client waits for the disk beyond its time limit.
    pub fn watch(&mut self, cx: &mut Context<impl Default>) {
        if let Some((_, since)) = self.write.take_if(|(write, _)| cx.outbox.has_synced(*write)) {
            self.recent_us[0] = (cx.now - since).as_micros().try_into().unwrap_or(u32::MAX);
            self.recent_us.rotate_left(1);
            let mut sorted_us = self.recent_us;
            self.write_us = *sorted_us.select_nth_unstable(policy::TIMED_WRITES / 2).1;
        }
        self.write = self
            .write
            .or(cx.outbox.awaited_write().map(|_| (cx.outbox.synced_writes() + 1, cx.now)));
        if self.has_given_up(cx) {
            cx.outbox.give_up_replies();
        }
    }

    pub fn write_us(&self) -> u32 {
        self.write_us
    }

    pub fn stalled_for(&self, cx: &Context<impl Default>) -> Option<Duration> {
        self.waited(cx)
            .filter(|waited| *waited > policy::TICKS_UNTIL_STALLED * cx.settings.ping_interval)
    }

    #[inline]
    pub fn has_given_up(&self, cx: &Context<impl Default>) -> bool {
        self.waited(cx).is_some_and(|waited| waited > cx.settings.request_timeout)
    }

    #[inline]
    fn waited(&self, cx: &Context<impl Default>) -> Option<Duration> {
        self.write
            .filter(|(write, _)| !cx.outbox.has_synced(*write))
            .map(|(_, since)| cx.now - since)
    }
}

#[cfg(test)]
mod tests {
    use kcensus_codec::record::Diverged;

    use super::*;
    use crate::consensus::testing::*;
    use crate::protocol::{Failure, Ticket};

    #[test]
    fn a_reply_behind_a_stalled_write_becomes_unknown_in_time_and_is_given_once() {
        let (mut watch, mut cx) = (DiskWatch::default(), context(0));
        cx.outbox.log(&Diverged { shard: 0 });
        cx.outbox.reply(Ticket::default(), |reply| reply.push(b'+'));
        let replies = [0, 2, 9].map(|seconds| {
            cx.now = Time(seconds * 1_000_000_000);
            watch.watch(&mut cx);
            (watch.stalled_for(&cx).is_some(), Sent::before_sync(&mut cx.outbox).replies)
        });
        assert_eq!(
            replies,
            [(false, vec![]), (true, vec![]), (true, vec![(0, Err(Failure::Unknown))])]
        );
        assert!(Sent::by(&mut cx.outbox).replies.is_empty() && watch.stalled_for(&cx).is_none());
    }
}
