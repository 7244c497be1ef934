//! A table with one row per link.

use super::links::Links;
use super::number::is_number;
use super::sheet::Row;
use super::unit::{heads_latencies, statistic, words};
use crate::input::names::quote;
use crate::input::{InputError, reject};

const SENDERS: [&str; 5] = ["from", "source", "src", "sender", "origin"];
const RECEIVERS: [&str; 6] = ["to", "destination", "dest", "dst", "receiver", "target"];

/// The statistics that stand for a link's usual latency, best first.
const TYPICAL: [&str; 6] = ["", "mean", "avg", "average", "median", "p50"];

/// The links, if a list starts at the first of `rows`.
pub fn read(rows: &[Row]) -> Option<Result<Links, InputError>> {
    let (header, body) = rows.split_first()?;
    let Some((from, to)) = end_columns(header, body) else {
        return is_first_link(header, body)
            .then(|| add(Links::default(), [0, 1, 2, 3], 3, rows.iter()));
    };
    let is_unit = |cell: &String| matches!(&*words(cell).concat(), "unit" | "units");
    let unit = header.cells.iter().position(is_unit).unwrap_or(usize::MAX);
    let is_other = |c: &usize| ![from, to, unit].contains(c) && !header.cell(*c).is_empty();
    let others: Vec<usize> = (0..header.width()).filter(is_other).collect();
    Some(latency_column(header, others.clone()).and_then(|latency| {
        let mut links = Links::default();
        links.labels.heading = header.cell(latency).to_owned();
        let note = format!("the latencies are those under {}", quote(header.cell(latency)));
        links.notes.extend((others.len() > 1).then_some(note));
        let body = body.iter().filter(|row| row.cells != header.cells);
        add(links, [from, to, latency, unit], header.width(), body)
    }))
}

/// The columns that `header` calls "from" and "to", unless it is a title that says such words.
fn end_columns(header: &Row, body: &[Row]) -> Option<(usize, usize)> {
    let says = |cell: &str, clues: &[&str]| words(cell).iter().any(|w| clues.contains(&&**w));
    let column = |clues: &[&str]| header.cells.iter().position(|cell| says(cell, clues));
    let (from, to) = (column(&SENDERS)?, column(&RECEIVERS)?);
    let is_link = |r: &Row| r.has_number() && !is_number(r.cell(from)) && !is_number(r.cell(to));
    let has_links = body.first()?.has_number() || body.iter().any(is_link);
    (from != to && header.filled() > 2 && has_links).then_some((from, to))
}

/// Whether a list without a header starts at `row`, even if its own latency is unreadable.
fn is_first_link(row: &Row, body: &[Row]) -> bool {
    let is_name = |cell: &str| !cell.is_empty() && !cell.starts_with('#') && !is_number(cell);
    let has_ends = |row: &Row| row.width() <= 3 && is_name(row.cell(0)) && is_name(row.cell(1));
    let is_link = |row: &Row| has_ends(row) && is_number(row.cell(2));
    let shares_sender = |other: &Row| is_link(other) && other.cells[..2].contains(&row.cells[0]);
    is_link(row) && body.first().is_none_or(|next| next.width() <= 3)
        || has_ends(row) && body.iter().any(shares_sender)
}

fn latency_column(
    Row { place, cells }: &Row,
    mut columns: Vec<usize>,
) -> Result<usize, InputError> {
    let rank = |&c: &usize| TYPICAL.iter().position(|&known| known == statistic(&cells[c]));
    if columns.len() > 1 {
        columns.retain(|column| heads_latencies(&cells[*column]) || rank(column) > Some(0));
    }
    let best = columns.iter().filter_map(rank).min();
    columns.retain(|column| rank(column) == best);
    let [column] = columns[..] else {
        reject!("{place}: exactly one column must hold latencies, such as `rtt_ms` or `mean`")
    };
    Ok(column)
}

fn add<'a>(
    mut links: Links,
    columns: [usize; 4],
    width: usize,
    rows: impl Iterator<Item = &'a Row>,
) -> Result<Links, InputError> {
    for row in rows {
        let [from, to, latency, unit] = columns.map(|column| row.cell(column));
        let unit = if latency.ends_with(char::is_numeric) { unit } else { "" };
        if !row.is_remark(&links.regions) {
            row.check_width(columns[2] + 1, width)?;
            links.add([from, to], &[latency, unit].concat(), &row.place)?;
        }
    }
    links.check_spelling()
}
