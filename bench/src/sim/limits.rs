//! The sizes that a seed picks. Most limits are far beyond a short run, so seeds scale them down,
//! together with the values and the links. A few leave them alone, and send the longest values.

use std::time::Duration;

use kcensus_engine::store::MAX_VALUE_BYTES;
use rand::Rng;
use rand_chacha::ChaCha8Rng;

use super::scenario::{Scenario, pick};
use super::workload::CROWDING;

/// Such a run costs as much as dozens of others.
const FULL_SIZE_SHARE: f64 = 0.002;
/// What a run without long values scales its limits to.
const SHORT_BYTES: usize = 500;

/// Sets some limits to one of a few low values.
struct Scaler<'a> {
    rng: &'a mut ChaCha8Rng,
    share: f64,
}

impl Scaler<'_> {
    /// Returns whether it did.
    fn lower<T: Copy>(&mut self, limit: &mut T, values: &[T]) -> bool {
        let is_lowered = self.rng.random_bool(self.share);
        if is_lowered {
            *limit = pick(self.rng, values);
        }
        is_lowered
    }
}

impl Scenario {
    pub fn draw_sizes(&mut self, rng: &mut ChaCha8Rng) {
        let is_full_size = rng.random_bool(FULL_SIZE_SHARE);
        self.long_bytes = match is_full_size {
            true => MAX_VALUE_BYTES,
            false => pick(rng, &[0, 0, 0, 0, 0, 0, 2_000, 10_000]),
        };
        let crowding = if self.is_crowded { CROWDING } else { 1 };
        if self.long_bytes > 0 {
            let values_per_s = pick(rng, &[100, 400]);
            self.bytes_per_s =
                Some((self.long_bytes * values_per_s).max(200_000 * crowding) as u64);
        }
        self.quantum_bytes = pick(rng, &[0, 100, 1_000, usize::MAX]);
        let share = if is_full_size { 0.0 } else { pick(rng, &[0.0, 0.2, 0.6]) };
        let (scaler, value) = (&mut Scaler { rng, share }, self.long_bytes.max(SHORT_BYTES));
        self.scale_core(scaler, value, crowding);
        self.scale_front(scaler, value, crowding);
    }

    fn scale_core(&mut self, scaler: &mut Scaler<'_>, value: usize, crowding: usize) {
        let settings = &mut self.settings;
        // In tiny batches, a crowd's bundles are too many for a replica that lags to fetch in time.
        self.is_throttled =
            scaler.lower(&mut settings.batch_bytes, &[1, value / 4, 2 * value]) && self.is_crowded;
        scaler.lower(&mut settings.link_bytes, &[2 * value * crowding, 8 * value * crowding]);
        // A copy moves a few chunks in a round trip, and must end within a run.
        settings.chunk_bytes = settings.chunk_bytes.max(self.long_bytes / 8).max(8 * crowding);
        scaler.lower(&mut settings.crowded_slots, &[8, 64]);
        if self.long_bytes > 0 {
            scaler.lower(&mut settings.session_reply_bytes, &[value, 4 * value]);
            scaler.lower(&mut settings.reply_bytes, &[2 * value, 16 * value]);
        }
        if !self.is_crowded && scaler.rng.random_bool(scaler.share / 4.0) {
            settings.memory_bytes = Some(pick(scaler.rng, &[200, 2 * value as u64]));
        }
    }

    fn scale_front(&mut self, scaler: &mut Scaler<'_>, value: usize, crowding: usize) {
        let limits = &mut self.redis.limits;
        let [requests, bytes] = [[1, 8], [100, 4 * value]].map(|it| it.map(|it| it * crowding));
        // These make requests wait in line, which a run must have the time for.
        let throttles = &mut Scaler { rng: scaler.rng, share: scaler.share / 3.0 };
        self.is_throttled |= throttles.lower(&mut limits.pipeline_requests, &requests)
            | throttles.lower(&mut limits.pipeline_bytes, &bytes)
            | throttles.lower(&mut limits.in_flight_requests, &requests.map(|it| 2 * it))
            | throttles.lower(&mut limits.in_flight_bytes, &bytes.map(|it| 2 * it))
            | throttles.lower(&mut limits.least_window_requests, &requests);
        // As many as the load, a backup, a stranding and the probes keep open.
        scaler.lower(&mut limits.connections, &[7]);
        scaler.lower(&mut limits.request_bytes, &[value + 100]);
        scaler.lower(&mut limits.read_bytes, &[8, value]);
        scaler.lower(&mut limits.progress_bytes, &[value / 4]);
        scaler.lower(&mut limits.sweep_requests, &[1]);
        scaler.lower(&mut limits.reply_buffer_bytes, &[10, 4 * value]);
        scaler.lower(&mut limits.slow_reader_timeout, &[Duration::from_millis(300)]);
        if scaler.lower(&mut limits.buffer_bytes, &[2 * value, 16 * value]) {
            limits.small_buffer_bytes = SHORT_BYTES;
        }
    }
}
