//! Restoring a backup or an RDB file. It is read twice: to check all of it, and then to load it.

use std::fs::File;
use std::io::{BufReader, Seek};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use kcensus_codec::backup::{BackupError, BlockReader};

use super::importer::Importer;
use super::rdb::{self, Sink, Summary};
use super::{Error, Operator};
use crate::store::{Database, Entry, Operand};

/// How long a restore waits for a cluster that does not answer.
const PATIENCE: Duration = Duration::from_secs(30);
/// A look at the clock costs more than reading an element.
const CALLS_PER_REPORT: u32 = 256;

/// A file, all of which has been checked.
pub struct Backup {
    file: File,
    pub summary: Summary,
}

impl Backup {
    pub fn check(file: File, operator: &dyn Operator) -> Result<Self, Error> {
        let summary = read(&file, &mut Pass { operator, importer: None, total: 0, calls: 0 })?;
        for module in &summary.modules {
            operator.note(format_args!("what the module {module} keeps beside keys is left out"));
        }
        Ok(Self { file, summary })
    }

    /// Loads it into a cluster that has no keys, and serves none until it has them all.
    pub fn restore(&self, operator: &dyn Operator) -> Result<(), Error> {
        Importer::new(operator, PATIENCE)?.load("", |importer| {
            self.send(importer, operator)?;
            importer.cut("", Some(0))
        })
    }

    pub(crate) fn send(
        &self,
        importer: &mut Importer<'_>,
        operator: &dyn Operator,
    ) -> Result<(), Error> {
        let total = self.summary.keys;
        read(&self.file, &mut Pass { operator, importer: Some(&mut *importer), total, calls: 0 })?;
        importer.check()
    }
}

/// Empties a cluster whose restore has not finished, so that it serves again. Returns whether that was so.
pub fn abort(operator: &dyn Operator) -> Result<bool, Error> {
    Importer::new(operator, PATIENCE)?.abort()
}

struct Pass<'p, 'i> {
    operator: &'p dyn Operator,
    /// With none, the file is only checked.
    importer: Option<&'p mut Importer<'i>>,
    total: u64,
    calls: u32,
}

impl Sink for Pass<'_, '_> {
    fn send(&mut self, database: u64, words: &[&[u8]]) {
        if let Some(importer) = &mut self.importer {
            importer.send(database, words);
        }
    }

    fn go_on(&mut self, keys: u64) -> Result<(), Error> {
        self.calls = (self.calls + 1) % CALLS_PER_REPORT;
        match (self.calls, &self.importer) {
            (1.., _) => {}
            (0, None) => self.operator.progress(format_args!("checked {keys} keys")),
            (0, _) => self.operator.progress(format_args!("loaded {keys} of {} keys", self.total)),
        }
        self.importer.as_mut().map_or(Ok(()), |importer| importer.check())
    }
}

fn read(mut file: &File, sink: &mut dyn Sink) -> Result<Summary, Error> {
    let mut start = [0; 8];
    let started = file.rewind().and_then(|()| file.read_at(&mut start, 0));
    started.map_err(|error| Error::Read(error.into()))?;
    if kcensus_codec::rdb::is_file(&start) { rdb::read(file, sink) } else { read_own(file, sink) }
}

fn read_own(file: &File, sink: &mut dyn Sink) -> Result<Summary, Error> {
    let mut blocks = BlockReader::new(BufReader::new(file))?;
    let (mut keys, mut last) = (0, None::<(Database, Vec<u8>)>);
    while let Some(block) = blocks.read()? {
        let mut rest = &block[..];
        while !rest.is_empty() {
            let entry = Entry::read(&mut rest).ok_or_else(|| blocks.damaged())?;
            let (name, is_key) = ((entry.database, entry.key), entry.database != Database::HIDDEN);
            // A large value is several entries in a row.
            if is_key && last.as_ref().is_none_or(|last| (last.0, &last.1[..]) != name) {
                (keys, last) = (keys + 1, Some((entry.database, entry.key.to_vec())));
            }
            let database = if is_key { entry.database.number().into() } else { 0 };
            entry.rebuild(&mut |words| sink.send(database, words));
            sink.go_on(keys)?;
        }
    }
    Ok(Summary { keys, ..Summary::default() })
}

impl From<BackupError> for Error {
    fn from(error: BackupError) -> Self {
        Self::Read(error)
    }
}
