//! The links that a file lists, whatever its format, and how they become a table.

use super::number::Notation;
use super::unit::{Labels, Trip};
use super::{Topology, gaps};
use crate::input::names::{Names, edits, quote};
use crate::input::{InputError, reject};

/// One cell, not yet read as a number, and where in the file it is.
struct Link {
    from: usize,
    to: usize,
    text: String,
    place: String,
}

#[derive(Default)]
pub struct Links {
    pub labels: Labels,
    pub regions: Names,
    /// Whether every region should be both a sender and a receiver, even in half a table.
    pub is_rectangle: bool,
    pub notes: Vec<String>,
    links: Vec<Link>,
}

impl Links {
    /// Adds a link between regions that need not have been named before.
    pub fn add(&mut self, ends: [&str; 2], text: &str, place: &str) -> Result<(), InputError> {
        let [from, to] = ends.map(|name| self.regions.find_or_add(name, place));
        self.links.push(Link { from: from?, to: to?, text: text.into(), place: place.into() });
        Ok(())
    }

    /// Holds the links to the names and order of `regions`.
    pub fn within(mut self, regions: Names) -> Result<Self, InputError> {
        for Link { from, to, place, .. } in &mut self.links {
            *from = regions.find(&self.regions[*from], place)?;
            *to = regions.find(&self.regions[*to], place)?;
        }
        Ok(Self { regions, ..self })
    }

    /// Where no header lists the regions, a slip of the finger would found a new one.
    pub fn check_spelling(self) -> Result<Self, InputError> {
        let mut mentions = vec![Vec::new(); self.regions.len()];
        for link in self.links.iter().filter(|link| link.from != link.to) {
            mentions[link.from].push(link);
            mentions[link.to].push(link);
        }
        for (name, own) in self.regions.iter().zip(&mentions) {
            let &[Link { from, to, place, .. }] = own.as_slice() else { continue };
            let usual =
                (0..mentions.len()).filter(|r| mentions[*r].len() > 1 && r != from && r != to);
            let near = usual.map(|r| (edits(name, &self.regions[r]), &self.regions[r]));
            if let Some((_, meant)) = near.min().filter(|(edits, _)| edits * 4 <= name.len()) {
                let (name, meant) = (quote(name), quote(meant));
                reject!("{place}: {name} is on this link only; the nearest name is {meant}");
            }
        }
        Ok(self)
    }

    pub fn into_topology(self, flag: Option<Trip>) -> Result<Topology, InputError> {
        let mut grid =
            self.grid(if self.labels.trip(flag)? == Trip::OneWay { 1.0 } else { 2.0 })?;
        let (is_half, mut notes) = (gaps::mirror(&mut grid), self.notes);
        if is_half {
            notes.push(
                "the table gives each link once, so both directions are taken as equal".into(),
            );
        }
        let (mut sends, mut receives) = (vec![false; grid.len()], vec![false; grid.len()]);
        self.links.iter().for_each(|link| (sends[link.from], receives[link.to]) = (true, true));
        let is_kept = |&r: &usize| sends[r] == receives[r] || is_half && !self.is_rectangle;
        let (kept, left_out): (Vec<usize>, Vec<usize>) = (0..grid.len()).partition(is_kept);
        let left_out: Vec<&str> = left_out.iter().map(|&r| self.regions[r].as_str()).collect();
        if kept.is_empty() || kept.len() == 1 && !left_out.is_empty() {
            reject!("the file has no two regions that are both senders and receivers");
        }
        if !left_out.is_empty() {
            notes.push(format!(
                "only a sender or only a receiver, so left out: {}",
                left_out.join(", ")
            ));
        }
        let (mut regions, mut has_false_zeros) = (Names::default(), false);
        let mut one_way_us = vec![Vec::new(); kept.len()];
        for (row, &a) in one_way_us.iter_mut().zip(&kept) {
            regions.add(&self.regions[a], "the table")?;
            for &b in &kept {
                let is_false = gaps::is_false_zero(&grid, a, b);
                row.push(grid[a][b].filter(|_| !is_false).map(|us| us.round() as u32));
                has_false_zeros |= is_false;
            }
        }
        if has_false_zeros {
            notes.push("a zero between distant regions is taken as not measured".into());
        }
        Ok(Topology { regions, one_way_us, notes })
    }

    /// The one-way latencies, if each cell times so many `legs`.
    fn grid(&self, legs: f64) -> Result<Vec<Vec<Option<f64>>>, InputError> {
        let Self { regions, links, labels, .. } = self;
        let notation = Notation::of(links.iter().map(|link| link.text.as_str()), labels.scale_us());
        let mut cells = vec![vec![None; regions.len()]; regions.len()];
        for &Link { from, to, ref text, ref place } in links {
            let ends = || format!("from {} to {}", quote(&regions[from]), quote(&regions[to]));
            let us = notation.read(text).or_else(|why| reject!("{place}, {}: {why}", ends()))?;
            let (first, first_us) = *cells[from][to].get_or_insert((place, us));
            if first_us != us {
                reject!("{place}, {}: {first} gives another latency", ends());
            }
        }
        let us = |a: usize, b: usize| Some(if a == b { 0.0 } else { cells[a][b]?.1? / legs });
        Ok((0..regions.len()).map(|a| (0..regions.len()).map(|b| us(a, b)).collect()).collect())
    }
}
