//! Latencies as people write them: `67.5`, `67,5`, `67.5 ms`, `1,067.5`, or nothing.

use super::unit;
use crate::MAX_LATENCY_US;
use crate::input::names::{fold, quote};

/// The ways to write that there is no link.
const ABSENT: [&str; 13] =
    ["", "-", "--", "x", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "infinity", "∞"];

/// How one table writes its numbers.
pub struct Notation {
    scale_us: f64,
    has_points: bool,
    has_commas: bool,
}

impl Notation {
    /// Learns from the cells that can be read in only one way which marks come before decimals.
    pub fn of<'a>(cells: impl Iterator<Item = &'a str>, scale_us: f64) -> Self {
        let numbers = cells.filter_map(|cell| Number::parse(cell, scale_us));
        let clear = numbers.filter(|n| !n.may_be_grouped || n.us * 1e3 > MAX_LATENCY_US.into());
        let marks: String = clear.filter_map(|number| number.mark).collect();
        Self { scale_us, has_points: marks.contains('.'), has_commas: marks.contains(',') }
    }

    /// The microseconds in `cell`, `None` for no link, or else what is wrong with it.
    pub fn read(&self, cell: &str) -> Result<Option<f64>, String> {
        let is_decimal = |mark| {
            !self.has_commas && mark == '.' || self.has_commas && !self.has_points && mark == ','
        };
        let fault = match Number::parse(cell, self.scale_us) {
            None if is_absent(cell) => return Ok(None),
            None => "is not a latency",
            Some(n) if n.may_be_grouped && !n.mark.is_some_and(is_decimal) => {
                "could mark thousands or decimals: use a point for decimals, and no thousands marks"
            }
            Some(n) if n.us < 0.0 => "is negative; leave a broken link blank",
            Some(n) if n.us <= MAX_LATENCY_US.into() => return Ok(Some(n.us)),
            Some(_) => "is over the limit of a minute; leave a broken link blank",
        };
        Err(format!("{} {fault}", quote(cell)))
    }
}

pub fn is_absent(cell: &str) -> bool {
    ABSENT.contains(&fold(cell).as_str())
}

/// Whether `cell` is a number, in any notation.
pub fn is_number(cell: &str) -> bool {
    Number::parse(cell, 1.0).is_some()
}

/// A cell whose last point or comma is taken to come before decimals.
struct Number {
    us: f64,
    mark: Option<char>,
    /// Whether that mark could come before thousands instead.
    may_be_grouped: bool,
}

impl Number {
    /// A cell that names no unit counts in `bare_us`.
    fn parse(cell: &str, bare_us: f64) -> Option<Self> {
        // Folding would read a footnote's mark, as in `40²`, as a digit.
        let cell = cell.trim().to_lowercase();
        // A leading apostrophe is how a spreadsheet keeps a number as text.
        let cell = cell.trim_start_matches('\'');
        let (digits, suffix) = cell.split_at(cell.trim_end_matches(char::is_alphabetic).len());
        let scale_us = if suffix.is_empty() { bare_us } else { unit::scale_us(suffix)? };
        let digits = digits.trim_end();
        let mark = digits.chars().rfind(|c| ".,".contains(*c));
        let (whole, fraction) = digits.rsplit_once(['.', ',']).unwrap_or((digits, ""));
        let groups = whole.split_once(if mark == Some('.') { ',' } else { '.' });
        let groups = groups.filter(|&(high, low)| are_groups(high, low));
        let whole = groups.map_or(whole.to_owned(), |(high, low)| format!("{high}{low}"));
        let value = mark.map_or(digits.parse::<f64>(), |_| format!("{whole}.{fraction}").parse());
        Some(Self {
            us: value.ok()? * scale_us,
            mark,
            may_be_grouped: are_groups(&whole, fraction),
        })
    }
}

/// Whether `high` could count thousands, and `low` the rest.
fn are_groups(high: &str, low: &str) -> bool {
    let is_high = high.len() <= 3 && !high.starts_with('0') && high.parse::<u16>().is_ok();
    is_high && low.len() == 3 && low.bytes().all(|b| b.is_ascii_digit())
}
