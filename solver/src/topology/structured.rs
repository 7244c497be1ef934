//! The shapes that a latency table takes in JSON and TOML.

use super::links::Links;
use super::sheet::{self, Row};
use super::unit::heads_latencies;
use crate::input::document::Document;
use crate::input::names::{Names, fold, quote};
use crate::input::{InputError, reject};

pub fn read(document: &Document) -> Result<Links, InputError> {
    let (key, table) = find_table(document)?;
    let regions = document.get("regions")?.map(|list| list.names("`regions`")).transpose()?;
    let mut links = match (table, &regions) {
        (Document::List(rows), Some(regions)) if matches!(rows[..], [Document::List(_), ..]) => {
            matrix(regions, &quote(key), rows)?
        }
        (Document::List(rows), _) => records(rows)?,
        (table, _) => nested(table.map(&quote(key))?)?,
    };
    links.labels.heading.insert_str(0, &format!("{key} "));
    for label in [document.get("unit")?, document.get("units")?].into_iter().flatten() {
        links.labels.heading += &format!(" {}", label.text("`unit`")?);
    }
    if let Some(regions) = regions { links.within(regions) } else { Ok(links) }
}

/// The latencies and the key that they are under, which is empty if they are the whole document.
fn find_table(document: &Document) -> Result<(&str, &Document), InputError> {
    let Document::Map(entries) = document else { return Ok(("", document)) };
    let is_table = |(key, value): &&(String, Document)| {
        let is_plain = ["latencies", "matrix", "links", "data"].contains(&fold(key).as_str());
        // A region called `us-east-1` has a unit of time in its name.
        (is_plain || heads_latencies(&fold(key).replace("us", ""))) && value.text("").is_err()
    };
    match entries.iter().filter(is_table).collect::<Vec<_>>()[..] {
        [(key, table)] => Ok((key, table)),
        [(a, _), (b, _), ..] => reject!("{} and {} hold latencies: keep one", quote(a), quote(b)),
        [] if entries.iter().all(|(_, row)| row.map("").is_ok()) => Ok(("", document)),
        [] => reject!("no latencies found: give `regions` and a matrix `one_way_ms` or `rtt_ms`"),
    }
}

/// `[[0, 12], [12, 0]]`
fn matrix(regions: &Names, key: &str, rows: &[Document]) -> Result<Links, InputError> {
    let (mut links, count) = (Links::default(), regions.len());
    if rows.len() != count {
        reject!("{key} has {} rows for {count} regions", rows.len());
    }
    for (number, (from, row)) in (1..).zip(regions.iter().zip(rows)) {
        let place = format!("row {number} of {key}");
        let cells = row.list(&place)?;
        if cells.len() != count {
            reject!("{place} has {} cells for {count} regions", cells.len());
        }
        for (to, cell) in regions.iter().zip(cells) {
            links.add([from, to], cell.text(&format!("each cell in {place}"))?, &place)?;
        }
    }
    Ok(links)
}

/// `{"a": {"b": 12}, "b": {"a": 12}}`
fn nested(senders: &[(String, Document)]) -> Result<Links, InputError> {
    let mut links = Links::default();
    senders.iter().try_for_each(|(from, _)| links.regions.add(from, "the senders").map(drop))?;
    for (from, receivers) in senders {
        let place = format!("under {}", quote(from));
        for (to, cell) in receivers.map(&quote(from))? {
            links.add([from, to], cell.text(&format!("{} {place}", quote(to)))?, &place)?;
        }
    }
    links.check_spelling()
}

/// A sheet's rows, as lists or as maps like `{"from": "a", "to": "b", "rtt_ms": 12}`.
fn records(records: &[Document]) -> Result<Links, InputError> {
    let mut header = Names::default();
    for (key, _) in records.iter().flat_map(|record| record.map("")).flatten() {
        header.find_or_add(key, "the keys")?;
    }
    let mut rows = vec![Row { place: "the keys".to_owned(), cells: header.to_vec() }];
    for (record, number) in records.iter().zip(1u32..) {
        let place = format!("entry {number}");
        let cells: Vec<_> = match record {
            Document::List(list) => list.iter().map(|cell| Ok(Some(cell))).collect(),
            _ => record.map(&place).map(|_| header.iter().map(|key| record.get(key)).collect())?,
        };
        let text =
            |cell: Option<&Document>| cell.map_or(Ok(""), |c| c.text(&place)).map(From::from);
        let cells = cells.into_iter().map(|cell| text(cell?)).collect::<Result<_, _>>()?;
        rows.push(Row { place, cells });
    }
    sheet::find_table([rows])
}
