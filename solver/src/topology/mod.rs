//! Named regions and the latencies between them, built in or read from a file.

mod gaps;
mod links;
mod list;
mod matrix;
mod number;
mod sheet;
mod structured;
mod unit;

pub use unit::Trip;

use crate::input::document::Document;
use crate::input::names::{Names, edits};
use crate::input::{self, InputError};

/// Measured on AWS by the authors of the KCensus paper; see `topologies/README.md`.
const BUILT_IN: [(&str, &str); 6] = [
    ("aws-nh-7", include_str!("../../topologies/aws-nh-7.csv")),
    ("aws-ea-7", include_str!("../../topologies/aws-ea-7.csv")),
    ("aws-eu-7", include_str!("../../topologies/aws-eu-7.csv")),
    ("aws-na-7", include_str!("../../topologies/aws-na-7.csv")),
    ("aws-random-31", include_str!("../../topologies/aws-random-31.csv")),
    ("aws-paris-31", include_str!("../../topologies/aws-paris-31.csv")),
];

/// One-way latencies between named regions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    pub(crate) regions: Names,
    one_way_us: Vec<Vec<Option<u32>>>,
    /// What the reader assumed or left out, which the user should be told.
    pub notes: Vec<String>,
}

impl Topology {
    /// The file behind a built-in name, or else the names that there are.
    pub fn built_in_file(name: &str) -> Result<&'static [u8], InputError> {
        let found = BUILT_IN.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, file)| file.as_bytes()).ok_or_else(|| {
            let names = BUILT_IN.map(|(known, _)| known);
            let near = names.iter().map(|known| (edits(name, known), known)).filter(|n| n.0 <= 3);
            let hint = near.min().map_or(String::new(), |n| format!("; did you mean {}?", n.1));
            InputError(format!("the built-in topologies are {}{hint}", names.join(", ")))
        })
    }

    pub fn built_in(name: &str) -> Option<Self> {
        Self::parse(Self::built_in_file(name).ok()?, None).ok()
    }

    /// Reads a matrix or a list of links, in CSV, TSV, Markdown, JSON or TOML. `trip` is needed if
    /// the file does not say what it measures, and must agree if it does.
    pub fn parse(file: &[u8], trip: Option<Trip>) -> Result<Self, InputError> {
        let text = input::text(file)?;
        let document = Document::recognise(&text)?;
        document.as_ref().map_or_else(|| sheet::read(&text), structured::read)?.into_topology(trip)
    }

    pub fn regions(&self) -> &[String] {
        &self.regions
    }

    /// Between two positions in [`Self::regions`]; `None` for a broken link.
    pub fn one_way_us(&self, from: usize, to: usize) -> Option<u32> {
        self.one_way_us[from][to]
    }
}
