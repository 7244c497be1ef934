//! Delimited text as rows of cells, and the table among them.

use std::cmp::Reverse;

use pulldown_cmark::{Event, Parser};

use super::links::Links;
use super::number::is_number;
use super::{list, matrix};
use crate::input::names::{fold, trim};
use crate::input::{InputError, reject};

/// How far down a file its header may be.
const MOST_TITLES: usize = 100;

pub struct Row {
    /// Where in the file it is, for messages.
    pub place: String,
    pub cells: Vec<String>,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The cells up to the last that is not empty.
    pub fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn has_number(&self) -> bool {
        self.cells.iter().any(|cell| is_number(cell))
    }

    pub fn is_comment(&self) -> bool {
        self.cell(0).starts_with('#')
    }

    /// Whether it is a comment or a lone footnote, and not what is left of a region's row.
    pub fn is_remark(&self, regions: &[String]) -> bool {
        let is_prose = |text: String| {
            let mut rests = regions.iter().filter_map(|region| text.strip_prefix(&fold(region)));
            text.contains(' ') && rests.all(|rest| rest.starts_with(char::is_alphabetic))
        };
        self.is_comment() || self.filled() == 1 && is_prose(fold(&self.cells.concat()))
    }

    pub fn check_width(&self, least: usize, most: usize) -> Result<(), InputError> {
        let (cells, remedy) = match (self.width(), self.cells.len()) {
            (cells, _) if cells > most => (cells, "decimal commas need `;` between cells"),
            (_, cells) if cells < least => (cells, "write `-` for a broken link"),
            _ => return Ok(()),
        };
        reject!("{} has {cells} cells where {most} belong; {remedy}", self.place)
    }
}

/// Tries first the delimiter that yields the most numbers, and last spaces, which every table has.
pub fn read(text: &str) -> Result<Links, InputError> {
    let mut marks: Vec<char> = "\t;,|".chars().filter(|&mark| text.contains(mark)).collect();
    marks.sort_by_cached_key(|&mark| {
        Reverse(text.split([mark, '\n']).filter(|cell| is_number(&clean(cell))).count())
    });
    let is_rule = |line: &str| line.chars().all(|c| "-=+|: \t".contains(c));
    let is_filler = |cell: &String| matches!(&**cell, "" | "-" | "ms" | "(ms)");
    let lines = || text.lines().zip(1u32..).filter(|(line, _)| !is_rule(line));
    find_table(marks.into_iter().chain([' ']).map(|mark| {
        let row =
            |(line, number)| Row { place: format!("line {number}"), cells: split(line, mark) };
        lines().map(row).filter(|row| !row.cells.iter().all(is_filler)).collect()
    }))
}

/// The first list or matrix in any of the `readings` of one sheet, with the titles above it.
pub fn find_table(readings: impl IntoIterator<Item = Vec<Row>>) -> Result<Links, InputError> {
    for rows in readings {
        for (titles, table) in (0..rows.len().min(MOST_TITLES)).map(|at| rows.split_at(at)) {
            if let Some(mut links) =
                list::read(table).or_else(|| matrix::read(table)).transpose()?
            {
                links.labels.titles = titles.iter().map(|row| row.cells.join(" ") + "\n").collect();
                return Ok(links);
            }
        }
    }
    reject!(
        "no latency table found: write a matrix whose first row and first column name the same \
         regions, or rows under the header `from,to,rtt_ms`"
    )
}

fn split(line: &str, mark: char) -> Vec<String> {
    if mark == ' ' {
        // The unit in `67.5 ms` is no cell.
        let words: Vec<&str> = line.split_whitespace().collect();
        let is_unit =
            |at: usize| at > 0 && words.get(at) == Some(&"ms") && is_number(words[at - 1]);
        let cell = |at| clean(words[at]) + if is_unit(at + 1) { "ms" } else { "" };
        (0..words.len()).filter(|&at| !is_unit(at)).map(cell).collect()
    } else {
        let line = trim(line).strip_prefix('|').filter(|_| mark == '|').unwrap_or(line);
        let tidy = if mark == '|' { without_markup } else { clean };
        // Building a CSV reader costs far more than reading a line with it.
        if !line.contains('"') {
            return line.split(mark).map(tidy).collect();
        }
        let mut csv = csv::ReaderBuilder::new();
        let mut reader = csv.delimiter(mark as u8).has_headers(false).from_reader(line.as_bytes());
        reader.records().flatten().next().iter().flatten().map(tidy).collect()
    }
}

/// A quote after a space, as in `a, "b"`, is not one to a CSV reader.
fn clean(cell: &str) -> String {
    let unquoted = trim(cell).strip_prefix('"').and_then(|cell| cell.strip_suffix('"'));
    trim(unquoted.unwrap_or(cell)).to_owned()
}

/// A Markdown cell as it is shown. After a letter, a leading `-` or `#` is no list or heading.
fn without_markup(cell: &str) -> String {
    let shown = |event| match event {
        Event::Text(text) | Event::Code(text) => text.into_string(),
        Event::InlineHtml(tag) if tag.starts_with("<br") => " ".to_owned(),
        _ => String::new(),
    };
    clean(&Parser::new(&format!("x {cell}")).map(shown).collect::<String>()[1..])
}
