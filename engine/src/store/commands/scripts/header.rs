//! The `#!` line that may start a script and must start a library, and the flags that it can give.

use super::Failure;
use crate::store::error::excerpt;

/// Stored as bits, in this order. The last three mean nothing here.
const FLAG_NAMES: [&str; 5] =
    ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Flags(pub u64);

impl Flags {
    pub fn with(self, name: &[u8]) -> Option<Self> {
        let bit = FLAG_NAMES.iter().position(|it| it.as_bytes().eq_ignore_ascii_case(name))?;
        Some(Self(self.0 | 1 << bit))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        (0..).zip(FLAG_NAMES).filter(move |(bit, _)| self.0 >> bit & 1 == 1).map(|it| it.1)
    }

    pub fn writes(self) -> bool {
        self.0 & 1 == 0
    }

    pub fn runs_when_full(self) -> bool {
        self.0 & 3 != 0
    }
}

/// The words after `#!`, and the code from the end of their line on, so that lines keep their numbers.
fn split(source: &[u8]) -> Option<(impl Iterator<Item = &[u8]>, &[u8])> {
    let (line, code) = source.split_at(memchr::memchr(b'\n', source)?);
    Some((line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()), code))
}

fn quoting(text: &str, word: &[u8]) -> Failure {
    text.replacen("{}", &excerpt(word, 128), 1).into()
}

/// A script's flags, if it has a header, and its code.
pub(super) fn of_script(source: &[u8]) -> Result<(Option<Flags>, &[u8]), Failure> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (mut words, code) = split(source).ok_or("ERR Invalid script shebang")?;
    if let Some(engine) = words.next().filter(|word| *word != b"#!lua") {
        return Err(quoting("ERR Unexpected engine in script shebang: {}", engine));
    }
    let mut flags = Flags::default();
    for word in words {
        let names = word.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| quoting("ERR Unknown lua shebang option: {}", word))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unknown = || quoting("ERR Unexpected flag in script shebang: {}", name);
            flags = flags.with(name).ok_or_else(unknown)?;
        }
    }
    Ok((Some(flags), code))
}

/// A library's name and its code.
pub(super) fn of_library(source: &[u8]) -> Result<(&[u8], &[u8]), Failure> {
    if !source.starts_with(b"#!") {
        return Err("ERR Missing library metadata".into());
    }
    let (mut words, code) = split(source).ok_or("ERR Invalid library metadata")?;
    let (engine, mut name) = (words.next().map_or(&[][..], |word| &word[2..]), None);
    for word in words {
        let given = word.split_at_checked(5).filter(|it| it.0.eq_ignore_ascii_case(b"name="));
        let given = given.ok_or_else(|| quoting("ERR Invalid metadata value given: {}", word))?;
        if name.replace(given.1).is_some() {
            return Err("ERR Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = check_name(name.ok_or("ERR Library name was not given")?)?;
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(quoting("ERR Engine '{}' not found", engine));
    }
    Ok((name, code))
}

/// Of a library or a function.
pub(super) fn check_name(name: &[u8]) -> Result<&[u8], &'static str> {
    if name.len() > 1024 {
        return Err("ERR the name of a library or function is limited to 1024 bytes");
    }
    let is_word = name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    (is_word && !name.is_empty()).then_some(name).ok_or(
        "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least \
         one character long",
    )
}
