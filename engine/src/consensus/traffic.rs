//! What a node measures of its own work, for the planner: its rate of writes, and the shards that get
//! most of them.

use kcensus_codec::peer::BusyShard;

use super::policy;
use crate::ShardId;
use crate::protocol::{Access, Request, Time};

#[derive(Clone, Debug, Default)]
pub struct Load {
    pub writes_per_s: u32,
    pub busiest: Vec<BusyShard>,
}

#[derive(Clone, Debug, Default)]
pub struct Traffic {
    since: Option<Time>,
    writes: u64,
    writes_per_s: f64,
    /// The share of the memory that has been lived through.
    filled: f64,
    /// Writes that are passed over between samples, and how many more until the next.
    stride: u32,
    skip: u32,
    /// A Misra-Gries summary of the sampled writes, which never counts too many.
    busiest: Vec<(ShardId, f64)>,
}

impl Traffic {
    #[inline]
    pub fn note(&mut self, request: &Request<'_>) {
        let (Access::Write, &[shard, ..], false) =
            (request.access, request.shards, request.ticket.is_chore())
        else {
            return;
        };
        self.writes += 1;
        match self.skip.checked_sub(1) {
            Some(skip) => self.skip = skip,
            None => self.sample(shard),
        }
    }

    pub fn summarise(&mut self, now: Time, load: &mut Load) {
        let elapsed_s = (now - self.since.replace(now).unwrap_or(now)).as_secs_f64();
        if elapsed_s == 0.0 {
            self.writes = 0;
            return;
        }
        let kept = policy::RATE_MEMORY_S / (policy::RATE_MEMORY_S + elapsed_s);
        self.writes_per_s = kept
            * (self.writes_per_s + std::mem::take(&mut self.writes) as f64 / policy::RATE_MEMORY_S);
        self.busiest.iter_mut().for_each(|(_, count)| *count *= kept);
        // The memory is short until it has filled, or a node that has just started would seem idle.
        self.filled = kept * self.filled + (1.0 - kept);
        load.writes_per_s = (self.writes_per_s / self.filled) as u32;
        load.busiest.clear();
        let busy =
            self.busiest.iter().filter(|(_, count)| *count >= policy::BUSY_SAMPLES * self.weight());
        load.busiest.extend(busy.map(|(shard, count)| BusyShard {
            shard: shard.wire(),
            writes_per_s: (count / policy::RATE_MEMORY_S) as u32,
        }));
        self.stride = (self.writes_per_s / policy::WRITE_SAMPLES_PER_S) as u32;
    }

    /// How many writes a sample stands for.
    fn weight(&self) -> f64 {
        f64::from(self.stride) + 1.0
    }

    fn sample(&mut self, shard: ShardId) {
        self.skip = self.stride;
        let weight = self.weight();
        if let Some((_, count)) = self.busiest.iter_mut().find(|(counted, _)| *counted == shard) {
            *count += weight;
        } else if self.busiest.len() < policy::COUNTED_SHARDS {
            self.busiest.push((shard, weight));
        } else {
            self.busiest.retain_mut(|(_, count)| {
                *count -= weight;
                *count > 0.0
            });
        }
    }
}
