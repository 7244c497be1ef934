//! Following a live Redis, as one of its replicas: its snapshot is restored, and then its writes are applied.
//! Each step records in the cluster the place that it reaches, so a new process resumes from there.

mod feed;
mod source;
mod writes;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use feed::Feed;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use source::Link;
pub use source::Source;
use writes::Writes;

use crate::backup::{Backup, Error, Importer, Operator};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// A point in a Redis's stream of writes.
#[derive(Clone, Debug)]
struct Place {
    /// The replication id.
    history: String,
    offset: u64,
    /// The one that the stream has selected.
    database: u64,
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} {} {}", self.history, self.offset, self.database)
    }
}

impl Place {
    fn parse(position: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(position).ok()?.split(' ');
        let history = words.next()?.into();
        let offset = words.next()?.parse::<i64>().ok()?.try_into().ok()?;
        Some(Self { history, offset, database: words.next()?.parse().ok()? })
    }
}

/// The first signal asks to stop. A second one, or one during a copy, ends the process, which loses nothing.
#[derive(Default)]
struct Signals {
    has_come: Arc<AtomicBool>,
    is_fatal: Arc<AtomicBool>,
}

impl Signals {
    fn catch() -> io::Result<Self> {
        let signals = Self::default();
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_default(signal, signals.is_fatal.clone())?;
            flag::register(signal, signals.is_fatal.clone())?;
            flag::register(signal, signals.has_come.clone())?;
        }
        Ok(signals)
    }
}

struct Follower<'a> {
    source: &'a Source,
    operator: &'a dyn Operator,
    importer: Importer<'a>,
    signals: Signals,
    /// What the cluster has reached, if it has a whole copy.
    place: Option<Place>,
}

/// Runs until SIGINT or SIGTERM, and returns the offset that the cluster has reached.
pub fn follow(source: &Source, operator: &dyn Operator) -> Result<Option<u64>, Error> {
    // A mistyped source must not stop another process's job.
    let mut link = Some(source.greet()?);
    let mut importer = Importer::new(operator, Duration::MAX)?;
    let status = importer.claim()?;
    let was_emptied = status.is_touched && status.keys == 0;
    let place = Place::parse(&status.position).filter(|_| !was_emptied);
    if place.is_none() && status.keys > 0 && !status.is_loading {
        return Err(Error::NotEmpty(status.keys));
    }
    if place.is_some() && status.is_touched {
        operator.note(format_args!(
            "keys were written or have expired in the cluster, so it may differ from the source; \
             for an exact copy, FLUSHALL and follow again"
        ));
    }
    let signals = Signals::catch().map_err(Error::Io)?;
    let mut follower = Follower { source, operator, importer, signals, place };
    while !follower.signals.has_come.load(SeqCst) {
        match link.take().map_or_else(|| source.greet(), Ok).and_then(|link| follower.run(link)) {
            Err(error @ Error::Source(_)) => {
                follower.signals.is_fatal.store(false, SeqCst);
                operator.progress(format_args!("{error}; trying again"));
                thread::sleep(RETRY_PAUSE);
            }
            ending => ending?,
        }
    }
    Ok(follower.place.map(|place| place.offset))
}

impl Follower<'_> {
    /// Follows on one connection, until that breaks or a signal comes.
    fn run(&mut self, mut link: Link) -> Result<(), Error> {
        let operator = self.operator;
        self.signals.is_fatal.store(true, SeqCst);
        let (mut place, snapshot) = link.ask(self.place.as_ref(), operator)?;
        let feed = Feed::start(link, place.offset)?;
        if let Some(file) = snapshot {
            if self.place.is_some() {
                operator.note(format_args!("the source cannot resume, so it is copied anew"));
            }
            let snapshot = Backup::check(file, operator)?;
            self.importer.load(&self.source.address, |importer| {
                importer.send(0, &[b"FUNCTION", b"FLUSH"]);
                snapshot.send(importer, operator)?;
                importer.cut("", None)
            })?;
            place.database = snapshot.summary.database;
            operator.note(format_args!("copied {} keys", snapshot.summary.keys));
        }
        self.signals.is_fatal.store(false, SeqCst);
        operator.note(format_args!("applying writes from offset {}", place.offset));
        self.apply(feed, Writes::after(place))
    }

    fn apply(&mut self, mut feed: Feed, mut writes: Writes) -> Result<(), Error> {
        // A new copy is not served until it has the writes that came while it was loaded.
        let serves_from = feed.received();
        let cut = |importer: &mut Importer<'_>, place: &Place| {
            let receipt = Some(place.offset).filter(|offset| *offset >= serves_from);
            importer.cut(&place.to_string(), receipt).map(|()| place.offset)
        };
        let mut cut_at = cut(&mut self.importer, &writes.place)?;
        let (mut stops_at, mut lag) = (None, Lag::new(serves_from));
        while !feed.has_ended() && stops_at.is_none_or(|offset| feed.taken() < offset) {
            let has_more = feed.read(writes.input())?;
            while let Some(commands) = writes.take()? {
                for (database, command) in commands {
                    self.importer.place_for(database).extend(command);
                }
                if self.importer.is_full() {
                    cut_at = cut(&mut self.importer, &writes.place)?;
                }
            }
            if cut_at < writes.place.offset {
                cut_at = cut(&mut self.importer, &writes.place)?;
            }
            if !has_more && !self.importer.settle_oldest()? {
                feed.wait();
            }
            feed.acknowledge(self.importer.receipt);
            lag.tell(self.importer.receipt, feed.received(), self.operator);
            stops_at = stops_at.or(self.signals.has_come.load(SeqCst).then(|| feed.received()));
        }
        self.importer.settle()?;
        self.place = Some(writes.place);
        if stops_at.is_some() { Ok(()) } else { Err(feed.cause()) }
    }
}

/// Times one offset after another, from its arrival until it is applied.
struct Lag {
    offset: u64,
    arrived_at: Instant,
    latest: Duration,
}

impl Lag {
    fn new(offset: u64) -> Self {
        Self { offset, arrived_at: Instant::now(), latest: Duration::ZERO }
    }

    fn tell(&mut self, applied: u64, received: u64, operator: &dyn Operator) {
        if applied >= self.offset {
            *self = Self { latest: self.arrived_at.elapsed(), ..Self::new(received) };
        }
        let bytes = received.saturating_sub(applied);
        let time =
            if bytes == 0 { Duration::ZERO } else { self.latest.max(self.arrived_at.elapsed()) };
        match applied {
            0 if bytes > 0 => operator.progress(format_args!("catching up with offset {received}")),
            _ => operator.progress(format_args!(
                "lag {bytes} bytes and {} ms, at offset {applied}",
                time.as_millis()
            )),
        }
    }
}
