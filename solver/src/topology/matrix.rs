//! A matrix with a row for each sender and a column for each receiver.

use std::collections::BTreeSet;

use super::links::Links;
use super::number::{is_absent, is_number};
use super::sheet::Row;
use crate::input::InputError;
use crate::input::names::{MOST_NAMES, Names, edits, fold};

/// The links, if the first of `rows` heads a matrix: if a column repeats enough of its names.
pub fn read(rows: &[Row]) -> Option<Result<Links, InputError>> {
    let (header, body) = rows.split_first()?;
    let names: BTreeSet<_> =
        header.cells.iter().filter(|c| !c.is_empty()).map(|c| fold(c)).collect();
    if names.len() < 2 || is_data(header) || header.is_comment() && !body.first()?.has_number() {
        return None;
    }
    let sample = &body[..body.len().min(MOST_NAMES)];
    let name_column = (0..=header.width().min(MOST_NAMES)).find(|&column| {
        let repeated = sample.iter().filter(|row| names.contains(&fold(row.cell(column)))).count();
        2 * repeated >= names.len() || repeated > 1 && 2 * repeated >= sample.len()
    })?;
    let body = body.iter().filter(|row| row.cells != header.cells && !row.is_comment());
    Some(read_body(header, name_column, body.collect()))
}

fn read_body(header: &Row, name_column: usize, mut body: Vec<&Row>) -> Result<Links, InputError> {
    let senders: BTreeSet<String> = body.iter().map(|row| fold(row.cell(name_column))).collect();
    let has_row = |name: &str| !name.is_empty() && senders.contains(&fold(name));
    // Some programs leave the corner cell out, which moves the header one cell to the left.
    let shift = usize::from(has_row(header.cell(name_column)));
    let (mut links, mut receivers, mut columns) = (Links::default(), Names::default(), Vec::new());
    for (column, heading) in (shift..).zip(&header.cells[..header.width()]) {
        let cells = || body.iter().map(|row| row.cell(column));
        let is_remarks = !cells().any(is_number) && (heading.is_empty() || !cells().all(is_absent));
        if column != name_column && (has_row(heading) || column > name_column && !is_remarks) {
            receivers.add(heading, &format!("{}, column {}", header.place, column + 1 - shift))?;
            columns.push(column);
        } else if column <= name_column {
            links.labels.heading += &format!(" {heading}");
        }
    }
    body.retain(|row| !row.is_remark(&receivers));
    let own = |row: &Row| receivers.position(row.cell(name_column));
    let are_blank = |row: &Row, columns: &[usize]| columns.iter().all(|&c| row.cell(c).is_empty());
    let is_lower =
        body.iter().all(|row| own(row).is_none_or(|r| are_blank(row, &columns[r + 1..])));
    let is_upper = body.iter().all(|row| own(row).is_none_or(|r| are_blank(row, &columns[..r])));
    let rowless: Vec<usize> = (0..columns.len()).filter(|&r| !has_row(&receivers[r])).collect();
    // A triangle without its diagonal has no row for one region, and may have no column for another.
    let is_triangle =
        is_lower && rowless == [0] || is_upper && rowless == [receivers.len().max(1) - 1];
    links.is_rectangle = !is_triangle || body.len() > columns.len();
    links.regions = receivers.clone();
    let mut senders = Names::default();
    for row in body {
        let name = row.cell(name_column);
        senders.add(name, &row.place)?;
        // A misspelt row must not pass for a region that only sends.
        let is_diagonal = |r: usize| !row.cell(columns[r]).contains(|c| matches!(c, '1'..='9'));
        let is_near = |r: usize| is_triangle || edits(name, &receivers[r]) <= 1 + name.len() / 8;
        if own(row).is_none() && rowless.iter().any(|&r| is_diagonal(r) && is_near(r)) {
            receivers.find(name, &row.place)?;
        }
        // Only a lower triangle may have short rows: anywhere else cells might have shifted.
        let needed = &columns[..own(row).filter(|_| is_lower).unwrap_or(columns.len())];
        row.check_width(needed.last().map_or(0, |last| last + 1), header.width() + shift)?;
        for (to, &column) in receivers.iter().zip(&columns) {
            links.add(
                [name, to],
                row.cell(column),
                &format!("{}, column {}", row.place, column + 1),
            )?;
        }
    }
    Ok(links)
}

/// Whether `row` holds numbers other than those of consecutively numbered regions.
fn is_data(row: &Row) -> bool {
    let numbers = row.cells.iter().filter(|cell| is_number(cell));
    let numbers: Vec<Option<u32>> = numbers.map(|cell| cell.parse().ok()).collect();
    let is_step = |pair: &[Option<u32>]| pair[0].and_then(|n| n.checked_add(1)) == pair[1];
    numbers.contains(&None) || !numbers.windows(2).all(is_step)
}
