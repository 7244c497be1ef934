//! A Redis's stream of writes. A Redis drops a replica that is slow to read or to answer, so a thread does both
//! at once, and what has yet to be applied waits in a temporary file.

use std::fs::File;
use std::io::{self, BufRead, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, fallocate};

use super::source::{Link, SILENCE, hung_up};
use crate::backup::Error;

const POLL: Duration = Duration::from_millis(50);
const HEARTBEAT: Duration = Duration::from_secs(1);
const READ_BYTES: u64 = 256 << 10;
/// The file's room is given back in pieces of this size.
const FREED_BYTES: u64 = 16 << 20;

struct Shared {
    file: File,
    written_bytes: AtomicU64,
    /// The offset that the Redis is told of.
    applied: AtomicU64,
}

/// Its thread ends soon after it is dropped.
pub struct Feed {
    shared: Arc<Shared>,
    thread: JoinHandle<Result<(), Error>>,
    /// The offset at which the file starts.
    origin: u64,
    read_bytes: u64,
}

impl Feed {
    pub fn start(link: Link, origin: u64) -> Result<Self, Error> {
        let file = tempfile::tempfile().map_err(Error::Temporary)?;
        let shared = Arc::new(Shared { file, written_bytes: 0.into(), applied: 0.into() });
        let (weak, reader) = (Arc::downgrade(&shared), thread::current());
        let thread = thread::spawn(move || receive(link, &weak, &reader));
        Ok(Self { shared, thread, origin, read_bytes: 0 })
    }

    /// The offset up to which writes have arrived.
    pub fn received(&self) -> u64 {
        self.origin + self.shared.written_bytes.load(SeqCst)
    }

    /// The offset up to which they have been read.
    pub fn taken(&self) -> u64 {
        self.origin + self.read_bytes
    }

    /// Appends some of what has arrived, and returns whether there was any.
    pub fn read(&mut self, out: &mut Vec<u8>) -> Result<bool, Error> {
        let (from, bytes) = (self.read_bytes, READ_BYTES.min(self.received() - self.taken()));
        let start = out.len();
        out.resize(start + bytes as usize, 0);
        self.shared.file.read_exact_at(&mut out[start..], from).map_err(Error::Temporary)?;
        self.read_bytes += bytes;
        if from / FREED_BYTES < self.read_bytes / FREED_BYTES {
            // On a file system that cannot, the file keeps its room until the connection ends.
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            _ = fallocate(&self.shared.file, flags, from - from % FREED_BYTES, FREED_BYTES);
        }
        Ok(bytes > 0)
    }

    pub fn acknowledge(&self, offset: u64) {
        self.shared.applied.store(offset, SeqCst);
    }

    /// Waits a little for more to arrive.
    pub fn wait(&self) {
        thread::park_timeout(POLL);
    }

    /// Whether the connection has broken, and all that came before is read.
    pub fn has_ended(&self) -> bool {
        self.thread.is_finished() && self.taken() == self.received()
    }

    /// Why it has ended.
    pub fn cause(self) -> Error {
        self.thread.join().ok().and_then(Result::err).unwrap_or_else(|| Error::Source(hung_up()))
    }
}

fn receive(mut link: Link, shared: &Weak<Shared>, reader: &Thread) -> Result<(), Error> {
    link.socket.set_read_timeout(Some(POLL)).map_err(Error::Source)?;
    let (mut heard_at, mut told_at, mut told) = (Instant::now(), Instant::now(), None);
    while let Some(shared) = shared.upgrade() {
        let applied = shared.applied.load(SeqCst);
        if told != Some(applied) || told_at.elapsed() >= HEARTBEAT {
            link.send(&["REPLCONF", "ACK", &applied.to_string()]).map_err(Error::Source)?;
            (told_at, told) = (Instant::now(), Some(applied));
        }
        match link.stream.fill_buf() {
            Ok([]) => return Err(Error::Source(hung_up())),
            Ok(bytes) => {
                (&shared.file).write_all(bytes).map_err(Error::Temporary)?;
                let count = bytes.len();
                link.stream.consume(count);
                shared.written_bytes.fetch_add(count as u64, SeqCst);
                heard_at = Instant::now();
                reader.unpark();
            }
            Err(error)
                if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return Err(Error::Source(error));
            }
            Err(_) if heard_at.elapsed() < SILENCE => {}
            Err(_) => return Err(Error::Source(io::Error::other("it has said nothing for 60 s"))),
        }
    }
    Ok(())
}
