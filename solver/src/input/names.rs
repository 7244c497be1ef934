//! Names that people type: matching them, and saying what was probably meant.

use std::collections::BTreeMap;

use unicode_normalization::UnicodeNormalization;

use super::{InputError, reject};

pub const MOST_NAMES: usize = 1000;
const LONGEST_NAME: usize = 200;

/// `text` without the spaces, visible or not, that spreadsheets leave around it.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}'..='\u{200f}'))
}

/// What spellings of one name share, whatever their case, Unicode form, or kind of space or dash.
pub fn fold(name: &str) -> String {
    let plain = |c| if matches!(c, '\u{2010}'..='\u{2015}' | '\u{2212}') { '-' } else { c };
    let words: Vec<&str> = trim(name).split_whitespace().collect();
    words.join(" ").nfkc().map(plain).flat_map(char::to_lowercase).collect()
}

/// `text` as a message shows it: short, and harmless to a terminal.
pub fn quote(text: &str) -> String {
    let shown = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() };
    let start: String = text.chars().take(60).map(shown).collect();
    format!("`{start}{}`", if text.chars().nth(60).is_some() { "..." } else { "" })
}

/// How many slips of the finger turn `known` into `name`.
pub fn edits(name: &str, known: &str) -> usize {
    strsim::osa_distance(&fold(name).chars().take(LONGEST_NAME).collect::<String>(), &fold(known))
}

/// Distinct names, in the order of their first appearance.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names {
    names: Vec<String>,
    by_fold: BTreeMap<String, usize>,
}

impl std::ops::Deref for Names {
    type Target = [String];

    fn deref(&self) -> &[String] {
        &self.names
    }
}

impl Names {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.by_fold.get(&fold(name)).copied()
    }

    /// The position of a name that was given at `place`.
    pub fn find(&self, name: &str, place: &str) -> Result<usize, InputError> {
        self.position(name).ok_or_else(|| {
            let nearest = self.iter().min_by_key(|known| edits(name, known));
            let hint = nearest.map(|known| format!("; the nearest name is {}", quote(known)));
            let hint = hint.unwrap_or_default();
            InputError(format!("{place}: unknown region {}{hint}", quote(name)))
        })
    }

    /// Adds a name that must be new.
    pub fn add(&mut self, name: &str, place: &str) -> Result<usize, InputError> {
        let (name, position) = (trim(name), self.len());
        if name.is_empty() {
            reject!("{place}: a region has no name");
        }
        if name.chars().any(char::is_control) || name.len() > LONGEST_NAME {
            reject!("{place}: {} is not one line of at most {LONGEST_NAME} bytes", quote(name));
        }
        if position == MOST_NAMES {
            reject!("{place}: a file names at most {MOST_NAMES} regions");
        }
        if *self.by_fold.entry(fold(name)).or_insert(position) != position {
            reject!("{place}: duplicate region {}", quote(name));
        }
        self.names.push(name.to_owned());
        Ok(position)
    }

    pub fn find_or_add(&mut self, name: &str, place: &str) -> Result<usize, InputError> {
        self.position(name).map_or_else(|| self.add(name, place), Ok)
    }
}
