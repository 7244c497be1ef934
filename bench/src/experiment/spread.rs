//! The median of repeated measurements, and an interval for it that assumes nothing of their distribution.

use std::fmt;

use serde::Serialize;

/// The interval is the narrowest that is this sure. Under five runs, none is.
const CONFIDENCE: f64 = 0.9;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub low: f64,
    pub high: f64,
    /// The chance that such an interval holds the true median.
    pub confidence: f64,
}

impl Spread {
    /// All zero if there are no values.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted = Vec::from_iter(values);
        sorted.sort_by(f64::total_cmp);
        let Some(last) = sorted.len().checked_sub(1) else { return Self::default() };
        // Each run falls below the true median as a coin falls heads.
        let mut exactly = 0.5_f64.powi(sorted.len() as i32);
        let (mut dropped, mut confidence) = (0, 1.0 - 2.0 * exactly);
        loop {
            exactly *= (sorted.len() - dropped) as f64 / (dropped + 1) as f64;
            if confidence - 2.0 * exactly < CONFIDENCE {
                break;
            }
            (dropped, confidence) = (dropped + 1, confidence - 2.0 * exactly);
        }
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Self { median, low: sorted[dropped], high: sorted[last - dropped], confidence }
    }

    /// `None` for a single run.
    pub fn interval(self) -> Option<(f64, f64)> {
        (self.confidence > 0.0).then_some((self.low, self.high))
    }
}

/// The median and then any interval, to the formatter's precision.
impl fmt::Display for Spread {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = out.precision().unwrap_or(2);
        write!(out, "{:.digits$}", self.median)?;
        let interval = self.interval();
        interval.map_or(Ok(()), |(low, high)| write!(out, " ({low:.digits$} to {high:.digits$})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_are_those_of_the_sign_test() {
        let of = |runs: u32| Spread::of((1..=runs).rev().map(f64::from));
        assert_eq!(of(1).to_string(), "1.00");
        assert_eq!(of(2), Spread { median: 1.5, low: 1.0, high: 2.0, confidence: 0.5 });
        assert_eq!(of(5), Spread { median: 3.0, low: 1.0, high: 5.0, confidence: 0.9375 });
        assert_eq!(format!("{:.0} {:.3}", of(11), of(11).confidence), "6 (3 to 9) 0.935");
    }
}
