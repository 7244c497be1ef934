//! What a table says that its numbers are.

use crate::input::{InputError, reject};

/// What a latency measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trip {
    OneWay,
    RoundTrip,
}

/// The places where a table may state its unit.
#[derive(Default)]
pub struct Labels {
    /// A corner cell, a column's heading or a key.
    pub heading: String,
    /// Free text around the table, which counts only where the heading is silent.
    pub titles: String,
}

impl Labels {
    /// One way or round trip, from the file or else from `flag`. Never a guess.
    pub fn trip(&self, flag: Option<Trip>) -> Result<Trip, InputError> {
        let mut stated = [&self.heading, &self.titles].into_iter().map(|text| trips(text));
        match (stated.find(|trips| !trips.is_empty()).as_deref(), flag) {
            (Some(&[stated]), Some(flag)) if stated != flag => {
                let stated = if stated == Trip::OneWay { "one-way" } else { "round-trip" };
                reject!(
                    "the file says that its latencies are {stated}, but the flag says otherwise"
                )
            }
            (Some(&[trip]), _) | (_, Some(trip)) => Ok(trip),
            _ => reject!(
                "the file does not say whether its latencies are one-way or round-trip: pass \
                 --one-way or --rtt, or head them `one_way_ms` or `rtt_ms`"
            ),
        }
    }

    /// The microseconds in one unit of a bare number; milliseconds unless stated.
    pub fn scale_us(&self) -> f64 {
        // In a title, "US" and the "s" of "today's" are no units.
        let is_unit =
            |w: &&String| w.len() > 2 || *w == "ms" || self.titles.contains(&format!("({w})"));
        let in_heading = words(&self.heading).iter().rev().find_map(|word| scale_us(word));
        let in_titles = words(&self.titles).iter().filter(is_unit).find_map(|word| scale_us(word));
        in_heading.or(in_titles).unwrap_or(1e3)
    }
}

/// The microseconds in the unit of time that `word` names.
pub fn scale_us(word: &str) -> Option<f64> {
    match word {
        "ns" | "nanoseconds" => Some(1e-3),
        "us" | "µs" | "μs" | "usec" | "micros" | "microseconds" => Some(1.0),
        "ms" | "msec" | "millis" | "milliseconds" => Some(1e3),
        "s" | "sec" | "secs" | "seconds" => Some(1e6),
        _ => None,
    }
}

/// Whether `heading` could head a column of latencies.
pub fn heads_latencies(heading: &str) -> bool {
    let is_clue =
        |w: &String| scale_us(w).is_some() || ["latency", "delay", "ping"].contains(&&**w);
    !trips(heading).is_empty() || words(heading).iter().any(is_clue)
}

/// What `heading` says besides that it heads latencies: the `p99` of `rtt_p99_ms`.
pub fn statistic(heading: &str) -> String {
    let is_filler = |w: &str| ["one", "way", "round", "trip", "time", "in"].contains(&w);
    words(heading).into_iter().filter(|word| !heads_latencies(word) && !is_filler(word)).collect()
}

/// In lower case. `rttUs` is two words.
pub fn words(text: &str) -> Vec<String> {
    let ends_word = |at: usize| {
        let lower = text[..at].chars().rev().take(2).filter(|c| c.is_lowercase()).count();
        lower == 2 && text[at..].starts_with(char::is_uppercase)
    };
    let spaced =
        text.char_indices().flat_map(|(at, c)| ends_word(at).then_some(' ').into_iter().chain([c]));
    let spaced = spaced.collect::<String>().to_lowercase();
    spaced.split(|c: char| !c.is_alphanumeric()).filter(|w| !w.is_empty()).map(From::from).collect()
}

fn trips(text: &str) -> Vec<Trip> {
    let (words, mut trips) = (words(text), Vec::new());
    let says = |phrase| words.concat().contains(phrase);
    // "RTT/2" and "half the round trip" name a round trip without being one.
    let is_halved = text.to_lowercase().replace(' ', "").contains("rtt/2")
        || words.iter().any(|word| word == "half" || word == "halved");
    let is_round_trip = says("roundtrip") || words.iter().any(|word| word.starts_with("rtt"));
    trips.extend((says("oneway") || says("rawlatencies")).then_some(Trip::OneWay));
    trips.extend((is_round_trip && !is_halved).then_some(Trip::RoundTrip));
    trips
}
