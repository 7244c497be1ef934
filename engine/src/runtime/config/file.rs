//! Reading and writing config files and the secrets that they name.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Config;
use crate::front::Secret;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// What is wrong with a config, or with a file that it names.
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct ConfigError {
    path: PathBuf,
    problem: String,
}

impl ConfigError {
    pub(crate) fn new(path: &Path, problem: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }
}

impl Config {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let parsed = Self::parse(&read_text(path)?);
        let mut config = parsed.map_err(|problem| ConfigError::new(path, problem))?;
        let directory = path.parent().unwrap_or(Path::new(""));
        config.paths_mut().for_each(|path| *path = directory.join(&*path));
        Ok(config)
    }

    pub fn save(&self, path: &Path) -> Result<(), ConfigError> {
        self.check().map_err(|problem| ConfigError::new(path, problem))?;
        let text = toml::to_string(self).map_err(|error| ConfigError::new(path, error))?;
        fs::write(path, text).map_err(|error| ConfigError::new(path, error))
    }

    pub(super) fn parse(text: &str) -> Result<Self, String> {
        // The parser's own report quotes the line, which may hold a password put in the wrong place.
        let config: Self = toml::from_str(text).map_err(|error| match error.span() {
            Some(span) if span.end > 0 => {
                let line = text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1;
                format!("line {line}: {}", error.message())
            }
            _ => error.message().to_owned(),
        })?;
        config.check()?;
        Ok(config)
    }

    fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let clients = &mut self.clients;
        let peer_tls = self.tls.iter_mut();
        std::iter::once(&mut self.data)
            .chain(&mut clients.password_file)
            .chain(&mut clients.admin_password_file)
            .chain(clients.tls.iter_mut().flat_map(|tls| [&mut tls.certificate, &mut tls.key]))
            .chain(peer_tls.flat_map(|tls| [&mut tls.ca, &mut tls.certificate, &mut tls.key]))
    }
}

/// Reads a file of one line, or of two while a new password takes over from the old.
pub fn read_password(path: &Path) -> Result<Secret, ConfigError> {
    let text = read_text(path)?;
    let lines = text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty());
    let problem = match lines.collect::<Vec<_>>()[..] {
        [] => "the password is empty",
        [only] => return Ok(Secret::new(only)),
        // A remark that was taken for a password would let in whoever guessed it.
        [old, new]
            if [old, new]
                .iter()
                .any(|it| it.starts_with('#') || it.contains(char::is_whitespace)) =>
        {
            "of two lines each is a password, so neither may start with # or hold a space"
        }
        [old, new] => return Ok(Secret::new(old).or(new)),
        _ => "a password is one line, and a file holds two at most: the old and the new",
    };
    Err(ConfigError::new(path, problem))
}

/// Reads a small UTF-8 file, without its byte-order mark.
pub(crate) fn read_text(path: &Path) -> Result<String, ConfigError> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(io::Error::other("the file is over 1 MiB"));
        }
        let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        text.ok_or_else(|| io::Error::other("the file is not UTF-8 text; save it as UTF-8"))
    };
    let text = read().map_err(|error| ConfigError::new(path, error))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}
