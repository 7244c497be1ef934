//! JSON and TOML as one tree, which keeps repeated keys so that none is silently lost.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use super::names::{Names, fold, quote, trim};
use super::{InputError, reject};

#[derive(Clone, Debug)]
pub enum Document {
    /// A string, number or boolean; empty for null.
    Text(String),
    List(Vec<Document>),
    Map(Vec<(String, Document)>),
}

impl Document {
    /// Reads `text` if it looks like TOML or JSON. A title such as `[ms]` is neither.
    pub fn recognise(text: &str) -> Result<Option<Self>, InputError> {
        let is_key =
            |key: &str| trim(key).chars().all(|c| c.is_alphanumeric() || "_-.\"".contains(c));
        let has_table = text.lines().any(|line| line.starts_with('['));
        let mut values =
            text.lines().filter_map(|line| line.split_once('=')).filter(|v| is_key(v.0));
        let start: String = text.chars().filter(|c| !c.is_whitespace()).take(2).collect();
        if values.any(|(_, value)| has_table || trim(value).starts_with(['[', '{'])) {
            Self::from_toml(text).map(Some)
        } else if ["{", "[[", "[{"].iter().any(|json| start.starts_with(json)) {
            serde_json::from_str(text).or_else(|error| reject!("not valid JSON: {error}"))
        } else {
            Ok(None)
        }
    }

    pub fn from_toml(text: &str) -> Result<Self, InputError> {
        toml::from_str(text).map_err(|error| InputError(error.to_string().trim_end().to_owned()))
    }

    /// The value of `key`, if this is a map that has it once.
    pub fn get(&self, key: &str) -> Result<Option<&Self>, InputError> {
        let Self::Map(entries) = self else { return Ok(None) };
        let mut values = entries.iter().filter(|entry| fold(&entry.0) == fold(key)).map(|e| &e.1);
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => reject!("{} is given twice", quote(key)),
        }
    }

    pub fn text(&self, place: &str) -> Result<&str, InputError> {
        let Self::Text(text) = self else { reject!("{place} must be a single value") };
        Ok(text)
    }

    pub fn list(&self, place: &str) -> Result<&[Self], InputError> {
        let Self::List(items) = self else { reject!("{place} must be a list") };
        Ok(items)
    }

    pub fn names(&self, place: &str) -> Result<Names, InputError> {
        let mut names = Names::default();
        for name in self.list(place)? {
            names.add(name.text(&format!("each of {place}"))?, place)?;
        }
        Ok(names)
    }

    pub fn map(&self, place: &str) -> Result<&[(String, Self)], InputError> {
        let Self::Map(entries) = self else { reject!("{place} must be a table") };
        Ok(entries)
    }
}

impl<'de> Deserialize<'de> for Document {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

struct AnyValue;

macro_rules! visit_as_text {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method<E>(self, value: $kind) -> Result<Document, E> {
            Ok(Document::Text(value.to_string()))
        }
    )*};
}

impl<'de> Visitor<'de> for AnyValue {
    type Value = Document;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a number, a list or a table")
    }

    visit_as_text!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Document, E> {
        Ok(Document::Text(String::new()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Document, A::Error> {
        let items = std::iter::from_fn(|| items.next_element().transpose());
        items.collect::<Result<_, _>>().map(Document::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Document, A::Error> {
        let entries = std::iter::from_fn(|| entries.next_entry().transpose());
        entries.collect::<Result<_, _>>().map(Document::Map)
    }
}
