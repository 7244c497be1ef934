//! Reading what people write: text, JSON and TOML, and names.

pub mod document;
pub mod names;

/// What is wrong with a file or an argument, in words that say where and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InputError(pub(crate) String);

/// Returns an [`InputError`] with a formatted message.
macro_rules! reject {
    ($($message:tt)*) => {
        return Err($crate::InputError(format!($($message)*)))
    };
}
pub(crate) use reject;

/// A file's text, without padding characters, and with `\n` between its lines.
pub fn text(file: &[u8]) -> Result<String, InputError> {
    let (text, _, is_damaged) = encoding_rs::UTF_8.decode(file);
    if is_damaged || text.contains("\0\0") {
        let line = text.chars().take_while(|&c| c != '\u{fffd}').filter(|&c| c == '\n').count() + 1;
        reject!("unreadable by line {line}: save the file as UTF-8 text, or a workbook as CSV");
    }
    let text = text.replace(['\0', '\u{1a}', '\u{feff}'], "").replace("\r\n", "\n");
    if text.trim().is_empty() {
        reject!("the file is empty");
    }
    // Pasted text keeps its code fences and comments. Blanking them keeps the line numbers.
    let is_aside = |line: &str| ["```", "//"].iter().any(|mark| line.trim().starts_with(mark));
    let lines = text.split(['\n', '\r']).map(|line| if is_aside(line) { "" } else { line });
    Ok(lines.collect::<Vec<_>>().join("\n"))
}
