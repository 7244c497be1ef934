//! `IMPORT`, by which `kcensus restore` and `kcensus follow` bring data in.
//!
//! A job begins on a cluster with no keys, and sets a mark under which every other command gets `LOADING`. Its
//! steps are numbered transactions. Each runs once, in turn, and whole or not at all. One of them clears the mark.
//! All of this runs with everything lent, and is kept in these entries of the hidden database:
//!
//! | name | value |
//! |---|---|
//! | `i` | the mark, which is empty |
//! | `j` | the latest [`Job`] |
//! | `k` and another entry's name | under the mark, what that entry held when the job began |

use kcensus_codec::resp::Version;

use super::{Logged, scripts, streams};
use crate::store::Store;
use crate::store::encoding::{Operand, packed, tagged};
use crate::store::error::{Error, Refusal, SYNTAX};
use crate::store::op::{Op, Outcome, head, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::Editor;
use crate::store::subcommand::bad_subcommand;
use crate::store::syntax::{Keyword, Syntax, at_least};

pub(crate) const LOADING_MARK: &[u8] = b"i";
const JOB: &[u8] = b"j";
const KEPT: u8 = b'k';

pub(super) const IMPORT: u64 = head(640, 1);

pub(in crate::store) const LOADING: Refusal = "LOADING a restore is under way; if it has stopped, \
    run it again or run kcensus restore --abort";
/// The error of a step that was undone starts with this, and the place of the command that failed.
pub(crate) const STEP_FAILED: &str = "ERR nothing of the step was applied, because of command ";
const TAKEN_OVER: Refusal = "ERR another restore or follow has taken over, or this one was aborted";

/// Of a job's name, source or position.
const MAX_WORD_BYTES: usize = 512;
/// A step's replies are dropped, but making them takes time.
const MAX_REPLIED_BYTES: usize = 1 << 30;
/// For this long after a step that follows a Redis, no replica looks for overdue keys. The Redis may
/// have put a deadline off, in a write that has yet to arrive.
const EXPIRY_HOLD_MS: u64 = 5 * 60 * 1000;

/// The ops that use the time for more than deadlines.
const TIMED: [&[Op]; 5] = [
    streams::entries::OPS,
    streams::reads::OPS,
    streams::groups::OPS,
    streams::claims::OPS,
    scripts::OPS,
];

packed! {
    #[derive(Default)]
    struct Job<'a> {
        name: &'a [u8],
        /// The Redis that it follows. A restore has none.
        source: &'a [u8],
        steps: u64,
        /// These three are as of its latest step.
        position: &'a [u8],
        time_ms: u64,
        digest: u64,
        /// Whether anything else changed a key before that.
        is_touched: bool,
    }
}

packed! {
    struct Step<'a> {
        job: &'a [u8],
        number: u64,
        position: &'a [u8],
        clears_mark: bool,
    }
}

tagged! {
    enum Import<'a> {
        0 => Status,
        1 => Begin { job: &'a [u8], source: &'a [u8] },
        /// Takes over a job that follows a Redis, and counts its steps anew.
        2 => Claim { job: &'a [u8] },
        /// As the first command of a transaction, it makes a step of the others.
        3 => Step { step: Step<'a> },
        /// An empty name is any job's.
        4 => Abort { job: &'a [u8] },
    }
}

ops!(
    #[op(id = 640, version = 1, returns = |_| 2 * MAX_WORD_BYTES)]
    #[command("import", -2, Clear, Keys::ROAMING, "Serves `kcensus restore` and `kcensus follow`.",
        |s| parse(&s))]
    fn import(editor: &mut Editor<'_>, reply: &mut Reply<'_>, command: Import<'_>) -> Outcome {
        let saved = saved_job(editor)?;
        let old = current(editor, &saved);
        match command {
            Import::Status => write_status(editor, old, reply),
            Import::Begin { job, .. } if job == old.name => reply.ok(),
            Import::Begin { job, source } => {
                let is_mere_copy = !source.is_empty() && source == old.source && !old.is_touched;
                match editor.store.totals().keys {
                    _ if editor.store.is_loading() => discard(editor)?,
                    0 => {}
                    _ if is_mere_copy => editor.clear()?,
                    keys => {
                        reply.error(&format!(
                            "ERR the cluster holds {keys} keys already; use a new one, or FLUSHALL"
                        ));
                        return Ok(());
                    }
                }
                set_mark(editor)?;
                save(editor, Job { name: job, source, ..Job::default() })?;
                reply.ok();
            }
            Import::Claim { job } if job == old.name || old.source.is_empty() => {
                write_status(editor, old, reply)
            }
            Import::Claim { job } => {
                let new = Job { name: job, steps: 0, ..old };
                save(editor, new)?;
                write_status(editor, new, reply);
            }
            Import::Step { step } => run_step(editor, reply, step, std::iter::empty())?,
            Import::Abort { job } => {
                let aborts = editor.store.is_loading() && (job.is_empty() || job == old.name);
                aborts.then(|| discard(editor)).transpose()?;
                reply.count(aborts.into());
            }
        }
        Ok(())
    }
);

fn parse<'a>(syntax: &Syntax<'a>) -> Result<Import<'a>, Error> {
    let word = |index| syntax.arguments.get(index).unwrap_or_default();
    if syntax.arguments.longest_bytes() > MAX_WORD_BYTES {
        return Err(SYNTAX);
    }
    let job = word(2);
    match (Keyword::new(word(1)).as_str(), syntax.arguments.len() - 2) {
        ("status", 0) => Ok(Import::Status),
        ("abort", 0 | 1) => Ok(Import::Abort { job }),
        (_, 1..) if job.is_empty() => Err(SYNTAX),
        ("begin", 1 | 2) => Ok(Import::Begin { job, source: word(3) }),
        ("claim", 1) => Ok(Import::Claim { job }),
        ("step", 4) if [&b"loading"[..], b"serving"].contains(&word(5)) => {
            let number = at_least(1, word(3), "ERR steps are numbered from 1")?;
            let (position, clears_mark) = (word(4), word(5) == b"serving");
            Ok(Import::Step { step: Step { job, number, position, clears_mark } })
        }
        _ => Err(bad_subcommand("import", word(1), &["status", "abort", "begin", "claim", "step"])),
    }
}

/// The step that an op starts, if it does.
pub(super) fn step_of(mut logged: Logged<'_>) -> Option<Step<'_>> {
    match (logged.op.head == IMPORT).then(|| Import::read(&mut logged.operands))?? {
        Import::Step { step } => Some(step),
        _ => None,
    }
}

pub(super) fn run_step<'a>(
    editor: &mut Editor<'_>,
    reply: &mut Reply<'_>,
    step: Step<'_>,
    ops: impl Iterator<Item = Logged<'a>>,
) -> Outcome {
    let saved = saved_job(editor)?;
    let job = current(editor, &saved);
    if job.name != step.job {
        return Err(TAKEN_OVER);
    }
    if step.number > job.steps.saturating_add(1) {
        return Err("ERR an earlier step has not been applied");
    }
    if step.number > job.steps {
        let (mark, time_ms) = (editor.mark()?, editor.now_ms);
        let outcome = run_all(editor, ops, !job.source.is_empty());
        editor.now_ms = time_ms;
        if let Err(text) = outcome {
            editor.undo(mark);
            reply.error(&text);
            return Ok(());
        }
        editor.keep(mark);
        if step.clears_mark && editor.store.is_loading() {
            forget(editor, |name| name == LOADING_MARK || name.starts_with(&[KEPT]))?;
        }
        save(editor, Job { steps: step.number, position: step.position, time_ms, ..job })?;
    }
    reply.ok();
    Ok(())
}

/// Stops at the first error. For what `follows` a Redis no key is overdue, since that says when one expires.
fn run_all<'a>(
    editor: &mut Editor<'_>,
    ops: impl Iterator<Item = Logged<'a>>,
    follows: bool,
) -> Result<(), String> {
    let (now_ms, mut bytes, mut replied_bytes) = (editor.now_ms, Vec::new(), 0);
    for (place, logged) in ops.enumerate() {
        bytes.clear();
        let reply = &mut Reply::new(&mut bytes, Version::Resp2);
        if logged.op.head == IMPORT || replied_bytes > MAX_REPLIED_BYTES {
            reply.error("ERR the step holds too much");
        } else if follows {
            let is_timed = TIMED.iter().copied().flatten().any(|op| op.head == logged.op.head);
            editor.now_ms = if is_timed { now_ms } else { 0 };
            logged.apply_without_reaping(editor, reply);
        } else {
            logged.apply(editor, reply);
        }
        if let [b'-', text @ ..] = &bytes[..] {
            let text = String::from_utf8_lossy(text[..text.len().min(256)].trim_ascii_end());
            return Err(format!("{STEP_FAILED}{place}: {text}"));
        }
        replied_bytes += bytes.len();
    }
    Ok(())
}

fn saved_job(editor: &Editor<'_>) -> Result<Vec<u8>, Refusal> {
    // The totals are the same on every replica only once everything is lent.
    editor.view().everything(0)?;
    Ok(editor.view().hidden(JOB).unwrap_or_default().to_vec())
}

fn current<'a>(editor: &Editor<'_>, mut saved: &'a [u8]) -> Job<'a> {
    let job = Job::read(&mut saved).unwrap_or_default();
    Job { is_touched: job.is_touched || job.digest != editor.store.totals().digest, ..job }
}

fn save(editor: &mut Editor<'_>, job: Job<'_>) -> Outcome {
    let mut saved = Vec::new();
    Job { digest: editor.store.totals().digest, ..job }.write(&mut saved);
    editor.set_hidden(JOB, Some(&saved))
}

fn write_status(editor: &Editor<'_>, job: Job<'_>, reply: &mut Reply<'_>) {
    reply.array(5);
    reply.bulk(job.name);
    reply.bulk(job.position);
    reply.count(editor.store.totals().keys as usize);
    reply.count(editor.store.is_loading().into());
    reply.count(job.is_touched.into());
}

fn set_mark(editor: &mut Editor<'_>) -> Outcome {
    let hidden = editor.store.ledger.hidden.clone();
    for (name, value) in hidden.iter().filter(|it| **it.0 != *JOB) {
        editor.set_hidden(&[&[KEPT], &name[..]].concat(), Some(value))?;
    }
    editor.set_hidden(LOADING_MARK, Some(&[]))
}

/// Takes back all that an unfinished job has done.
fn discard(editor: &mut Editor<'_>) -> Outcome {
    let hidden = editor.store.ledger.hidden.clone();
    forget(editor, |_| true)?;
    editor.clear()?;
    let mut kept = hidden.iter().filter_map(|it| Some((it.0.strip_prefix(&[KEPT])?, it.1)));
    kept.try_for_each(|(name, value)| editor.set_hidden(name, Some(value)))
}

fn forget(editor: &mut Editor<'_>, is_chosen: impl Fn(&[u8]) -> bool) -> Outcome {
    let hidden = editor.store.ledger.hidden.clone();
    hidden.keys().filter(|name| is_chosen(name)).try_for_each(|name| editor.set_hidden(name, None))
}

impl Store {
    /// Whether a restore has begun and not ended.
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.ledger.is_loading
    }

    /// Whether overdue keys are left to a Redis that is being followed.
    pub(crate) fn holds_expiry(&self, now_ms: u64) -> bool {
        let job = self.ledger.hidden.get(JOB).and_then(|saved| Job::read(&mut &saved[..]));
        job.is_some_and(|job| !job.source.is_empty() && now_ms < job.time_ms + EXPIRY_HOLD_MS)
    }
}
