//! The client's side of `IMPORT`: commands go in numbered steps, several at a time. A step that comes twice
//! is applied once, so after any break those that are unanswered are sent again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use kcensus_codec::resp::{Value, write_command};

use super::{Error, Operator, quoted, refused};
use crate::client::Client;
use crate::front::was_not_applied;
use crate::store::STEP_FAILED;

const STEP_BYTES: usize = 256 << 10;
/// The most steps in flight. They are fewer while answers are slow, so that none times out in a queue.
const MAX_WINDOW: usize = 16;
const SLOW: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// `MULTI` and `IMPORT STEP` come before a step's commands.
const HEAD_COMMANDS: usize = 2;

/// What the cluster knows of its latest job.
pub struct Status {
    job: Vec<u8>,
    pub position: Vec<u8>,
    pub keys: i64,
    pub is_loading: bool,
    /// Whether anything but the job has changed a key.
    pub is_touched: bool,
}

struct Step {
    request: Vec<u8>,
    replies: usize,
    receipt: u64,
    made_at: Instant,
}

pub struct Importer<'a> {
    operator: &'a dyn Operator,
    client: Option<Client>,
    /// How long the cluster may fail to answer.
    patience: Duration,
    job: Option<String>,
    steps: u64,
    /// The commands of the next step, how many they are, and the database that they end in.
    open: (Vec<u8>, usize, u64),
    unanswered: VecDeque<Step>,
    /// How many of those have gone on this connection.
    sent: usize,
    window: usize,
    failure: Option<Error>,
    /// That of the latest step that is known to be applied.
    pub receipt: u64,
}

impl<'a> Importer<'a> {
    pub fn new(operator: &'a dyn Operator, patience: Duration) -> Result<Self, Error> {
        Ok(Self {
            operator,
            client: Some(operator.connect().map_err(Error::Io)?),
            patience,
            job: None,
            steps: 0,
            open: Default::default(),
            unanswered: VecDeque::new(),
            sent: 0,
            window: 1,
            failure: None,
            receipt: 0,
        })
    }

    /// Takes over the job that followed a Redis, if there is one.
    pub fn claim(&mut self) -> Result<Status, Error> {
        let job = new_name();
        let status = self.status(&["IMPORT", "CLAIM", &job])?;
        self.job = Some(job).filter(|job| job.as_bytes() == status.job);
        Ok(status)
    }

    /// Begins a job, and has `fill` send its commands. If that fails, the cluster is left with no keys.
    /// `source` is the Redis that will be followed, or empty.
    pub fn load<T>(
        &mut self,
        source: &str,
        fill: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if let Some(own) = self.job.take()
            && self.status(&["IMPORT", "STATUS"])?.job != own.as_bytes()
        {
            return Err(Error::TakenOver);
        }
        let job = new_name();
        self.call(&["IMPORT", "BEGIN", &job, source])?;
        (self.job, self.steps, self.receipt) = (Some(job.clone()), 0, 0);
        let filled = fill(self).and_then(|result| self.settle().map(|()| result));
        filled.map_err(|error| {
            if !is_passing(&error) {
                // Replies to steps may still be on their way.
                (self.client, self.sent) = (None, 0);
                self.unanswered.clear();
                match self.call(&["IMPORT", "ABORT", &job]) {
                    Ok(Value::Integer(1)) => return Error::Undone(error.into()),
                    Ok(_) => return error,
                    Err(_) => {}
                }
            }
            Error::Unfinished(error.into())
        })
    }

    /// Ends any job that is loading. Returns whether there was one.
    pub fn abort(&mut self) -> Result<bool, Error> {
        Ok(self.call(&["IMPORT", "ABORT"])? == Value::Integer(1))
    }

    /// Adds a command of a load, which may share a step with any other. [`Self::check`] tells of failure.
    pub fn send(&mut self, database: u64, words: &[&[u8]]) {
        if self.failure.is_none() {
            write_command(self.place_for(database), words);
            self.failure = self.is_full().then(|| self.cut("", None)).and_then(Result::err);
        }
    }

    pub fn check(&mut self) -> Result<(), Error> {
        self.failure.take().map_or(Ok(()), Err)
    }

    /// Where to append one command of the next step.
    pub fn place_for(&mut self, database: u64) -> &mut Vec<u8> {
        self.select(database);
        self.open.1 += 1;
        &mut self.open.0
    }

    pub fn is_full(&self) -> bool {
        self.open.0.len() >= STEP_BYTES
    }

    /// Makes a step of the commands so far. With a `receipt`, the cluster serves from then on.
    pub fn cut(&mut self, position: &str, receipt: Option<u64>) -> Result<(), Error> {
        // A transaction that ended in another database would hold up the next.
        self.select(0);
        self.steps += 1;
        let ((commands, count, _), mut request) = (mem::take(&mut self.open), Vec::new());
        let (job, number) = (self.job.as_deref().unwrap_or_default(), self.steps.to_string());
        let state = if receipt.is_some() { "serving" } else { "loading" };
        write_command(&mut request, &["MULTI"]);
        write_command(&mut request, &["IMPORT", "STEP", job, &number, position, state]);
        request.extend(commands);
        write_command(&mut request, &["EXEC"]);
        let (replies, receipt) = (HEAD_COMMANDS + count + 1, receipt.unwrap_or(0));
        self.unanswered.push_back(Step { request, replies, receipt, made_at: Instant::now() });
        while self.unanswered.len() > self.window {
            self.settle_oldest()?;
        }
        self.persist(Self::transmit)
    }

    /// Waits until every step is applied.
    pub fn settle(&mut self) -> Result<(), Error> {
        while self.settle_oldest()? {}
        Ok(())
    }

    /// Waits until one more step is applied. Returns `false` if all were.
    pub fn settle_oldest(&mut self) -> Result<bool, Error> {
        if self.unanswered.is_empty() {
            return Ok(false);
        }
        self.persist(|this, client| {
            this.transmit(client)?;
            let step = &this.unanswered[0];
            (0..step.replies).try_for_each(|place| match client.receive()? {
                Value::Error(text) => Err(step.explain(place, text)),
                _ => Ok(()),
            })
        })?;
        let step = self.unanswered.pop_front().expect("it has just been answered");
        let window = if step.made_at.elapsed() < SLOW { self.window + 1 } else { self.window - 1 };
        (self.window, self.sent) = (window.clamp(1, MAX_WINDOW), self.sent - 1);
        self.receipt = step.receipt;
        Ok(true)
    }

    fn select(&mut self, database: u64) {
        if mem::replace(&mut self.open.2, database) != database {
            write_command(&mut self.open.0, &["SELECT", &database.to_string()]);
            self.open.1 += 1;
        }
    }

    fn transmit(&mut self, client: &mut Client) -> Result<(), Error> {
        for step in self.unanswered.iter().take(self.window).skip(self.sent) {
            client.send_encoded(&step.request);
            self.sent += 1;
        }
        Ok(client.flush()?)
    }

    fn status(&mut self, words: &[&str]) -> Result<Status, Error> {
        use Value::{Array, Bulk, Integer};
        let reply = self.call(words)?;
        match &reply {
            Array(parts)
                if let [Bulk(job), Bulk(at), Integer(keys), Integer(loading), Integer(touched)] =
                    &parts[..] =>
            {
                let (job, position, keys) = (job.clone(), at.clone(), *keys);
                Ok(Status {
                    job,
                    position,
                    keys,
                    is_loading: *loading > 0,
                    is_touched: *touched > 0,
                })
            }
            _ => Err(refused(reply)),
        }
    }

    /// Sends a command that can be repeated, while no step is in flight.
    fn call(&mut self, words: &[&str]) -> Result<Value, Error> {
        self.persist(|_, client| match client.call(words)? {
            reply @ Value::Error(_) => Err(refused(reply)),
            reply => Ok(reply),
        })
    }

    /// Tries again on a new connection for as long as the failure may pass.
    fn persist<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Self, &mut Client) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let began_at = Instant::now();
        loop {
            let client = self.client.take().map_or_else(|| self.operator.connect(), io::Result::Ok);
            let error = match client.map_err(Error::Connection) {
                Ok(mut client) => match attempt(self, &mut client) {
                    Ok(result) => {
                        self.client = Some(client);
                        return Ok(result);
                    }
                    Err(error) => error,
                },
                Err(error) => error,
            };
            (self.sent, self.window) = (0, 1);
            if !is_passing(&error) || began_at.elapsed() > self.patience {
                return Err(error);
            }
            self.operator.progress(format_args!("waiting for the cluster: {error}"));
            thread::sleep(RETRY_PAUSE);
        }
    }
}

impl Step {
    /// Names the command that an error is about, if it is about one.
    fn explain(&self, place: usize, text: String) -> Error {
        let failed = text.strip_prefix(STEP_FAILED).and_then(|rest| rest.split_once(": "));
        let (place, cause) = match failed.map(|(place, cause)| (place.parse::<usize>(), cause)) {
            Some((Ok(place), cause)) => (HEAD_COMMANDS + place, cause),
            _ if (HEAD_COMMANDS..self.replies - 1).contains(&place) => (place, &*text),
            _ => return Error::Refused(text),
        };
        let mut rest = &self.request[..];
        let mut commands = std::iter::from_fn(|| {
            let (command, bytes) = Value::parse(rest).ok()??;
            rest = &rest[bytes..];
            Some(command)
        });
        let Some(Value::Array(words)) = commands.nth(place) else { return Error::Refused(text) };
        let words = Vec::from_iter(words.iter().take(2).filter_map(Value::as_bytes));
        Error::Command(quoted(&words.join(&b' ')), cause.into())
    }
}

fn is_passing(error: &Error) -> bool {
    match error {
        Error::Connection(_) => true,
        Error::Refused(text) => was_not_applied(text) || text.starts_with("UNKNOWN "),
        _ => false,
    }
}

fn new_name() -> String {
    format!("{:032x}", rand::random::<u128>())
}
