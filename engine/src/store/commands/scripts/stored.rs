//! Stored scripts, and `SCRIPT`. They are these entries of the hidden database:
//!
//! | name | value |
//! |---|---|
//! | `s` and a digest in hexadecimal | a script of `SCRIPT LOAD` |
//! | `e` and the same | a script of `EVAL` |
//! | `q` | the digest and length of each of those, the oldest first |

use std::collections::VecDeque;

use kcensus_lua::Run;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use super::interpreter::{Interpreter, stopped};
use super::{Failure, NOT_BUSY, entry_name, forget_all, header, is_flush, replies};
use crate::store::Store;
use crate::store::encoding::{List, Operand, tagged};
use crate::store::error::{Error, OUT_OF_MEMORY};
use crate::store::op::Outcome;
use crate::store::reply::Reply;
use crate::store::state::{Editor, View};
use crate::store::subcommand::{bad_subcommand, help};
use crate::store::syntax::{Keyword, Syntax};

pub(in crate::store) const LOADED: u8 = b's';
pub(in crate::store) const EVALUATED: u8 = b'e';
const QUEUE: u8 = b'q';

/// Beyond either, the oldest of `EVAL`'s scripts are forgotten.
const MAX_EVALUATED: usize = 500;
const MAX_EVALUATED_BYTES: u64 = 32 << 20;

const KNOWN: &[&str] = &["exists", "flush", "kill", "load", "help"];

/// A script's SHA-1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Digest([u8; 20]);

impl Digest {
    pub fn of(text: &[u8]) -> Self {
        let mut bytes = [0; 20];
        bytes.copy_from_slice(digest(&SHA1_FOR_LEGACY_USE_ONLY, text).as_ref());
        Self(bytes)
    }

    pub fn parse(word: &[u8]) -> Option<Self> {
        let (mut bytes, word) = ([0; 20], <&[u8; 40]>::try_from(word).ok()?);
        for (index, &digit) in word.iter().enumerate() {
            bytes[index / 2] = bytes[index / 2] << 4 | char::from(digit).to_digit(16)? as u8;
        }
        Some(Self(bytes))
    }

    pub fn hex(self) -> [u8; 40] {
        let nibble = |index: usize| self.0[index / 2] >> (4 - index % 2 * 4) & 15;
        std::array::from_fn(|index| b"0123456789abcdef"[usize::from(nibble(index))])
    }
}

impl Operand<'_> for Digest {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.0);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        input.split_off(..20)?.try_into().ok().map(Self)
    }
}

tagged! {
    enum ScriptCommand<'a> {
        1 => Load { source: &'a [u8], is_full: bool },
        2 => Exists { digests: List<'a> },
        3 => Flush,
        4 => Help,
    }
}

pub(super) fn parse(syntax: Syntax<'_>) -> Result<ScriptCommand<'_>, Error> {
    match (Keyword::new(syntax.word(1)).as_str(), syntax.arguments.len() - 2) {
        ("load", 1) => Ok(ScriptCommand::Load { source: syntax.word(2), is_full: syntax.is_full }),
        ("exists", 1..) => Ok(ScriptCommand::Exists { digests: syntax.list(2) }),
        ("flush", _) if is_flush(&syntax) => Ok(ScriptCommand::Flush),
        ("flush", _) => Err(Error::Invalid("ERR SCRIPT FLUSH only support SYNC|ASYNC option")),
        ("help", 0) => Ok(ScriptCommand::Help),
        ("kill", 0) => Err(NOT_BUSY),
        ("debug", _) => Err(Error::Invalid("ERR scripts cannot be debugged on a cluster")),
        _ => Err(bad_subcommand("script", syntax.word(1), KNOWN)),
    }
}

impl ScriptCommand<'_> {
    pub(super) fn reply_bytes(self) -> usize {
        match self {
            Self::Exists { digests } => 4 * digests.0.len(),
            Self::Load { .. } => 128 + replies::MAX_ERROR_BYTES,
            Self::Flush | Self::Help => 128,
        }
    }

    pub(super) fn run(self, editor: &mut Editor<'_>, reply: &mut Reply<'_>) -> Result<(), Failure> {
        match self {
            Self::Load { source, is_full } => {
                let digest = Digest::of(source);
                load(editor, digest, source, is_full)?;
                reply.bulk(digest.hex());
            }
            Self::Exists { digests } => {
                let view = editor.view();
                reply.array(digests.iter().count());
                for word in digests.iter() {
                    reply.flag(Digest::parse(word).and_then(|it| find(&view, it)).is_some());
                }
            }
            Self::Flush => forget_all(editor, &[LOADED, EVALUATED, QUEUE]).map(|()| reply.ok())?,
            Self::Help => help("script", KNOWN, reply),
        }
        Ok(())
    }
}

pub(super) fn find<'a>(view: &View<'a>, digest: Digest) -> Option<&'a [u8]> {
    let hex = digest.hex();
    [LOADED, EVALUATED].into_iter().find_map(|prefix| view.hidden(&entry_name(prefix, &hex)))
}

impl Store {
    /// How many scripts are stored, and the bytes of their sources.
    pub(crate) fn scripts(&self) -> (usize, usize) {
        let is_script = |name: &[u8]| matches!(name, [LOADED | EVALUATED, ..]);
        let scripts = self.ledger.hidden.iter().filter(|it| is_script(it.0));
        scripts.fold((0, 0), |(count, bytes), it| (count + 1, bytes + it.1.len()))
    }
}

/// Leaves the script's function on the stack.
pub(super) fn build(run: &mut Run<'_>, source: &[u8]) -> Result<(), Failure> {
    if run.compile(header::of_script(source)?.1, c"@user_script").map_err(stopped)? {
        return Ok(());
    }
    let cause = replies::describe(run.lua(), run.lua().peek(-1));
    Err(format!("ERR Error compiling script (new function): {cause}").into())
}

fn check(editor: &mut Editor<'_>, digest: Digest, source: &[u8]) -> Result<(), Failure> {
    let (name, tab) = (entry_name(LOADED, &digest.hex()), &mut editor.tab);
    Interpreter::with(|it| it.compile((&name, source), tab, &mut |run| build(run, source)))
}

fn load(
    editor: &mut Editor<'_>,
    digest: Digest,
    source: &[u8],
    is_full: bool,
) -> Result<(), Failure> {
    let name = entry_name(LOADED, &digest.hex());
    if editor.view().hidden(&name).is_some() {
        return Ok(());
    }
    if is_full {
        return Err(OUT_OF_MEMORY.into());
    }
    check(editor, digest, source)?;
    Ok(editor.set_hidden(&name, Some(source))?)
}

/// Stores a script of `EVAL`, unless it is stored.
pub(super) fn remember(
    editor: &mut Editor<'_>,
    digest: Digest,
    source: &[u8],
) -> Result<(), Failure> {
    if find(&editor.view(), digest).is_none() {
        check(editor, digest, source)?;
        editor.set_hidden(&entry_name(EVALUATED, &digest.hex()), Some(source))?;
        enqueue(editor, (digest, source.len() as u64))?;
    }
    Ok(())
}

fn enqueue(editor: &mut Editor<'_>, newest: (Digest, u64)) -> Outcome {
    let mut old = editor.view().hidden(&[QUEUE]).unwrap_or_default();
    let mut queue: VecDeque<_> =
        std::iter::from_fn(|| Operand::read(&mut old)).chain([newest]).collect();
    let mut bytes = queue.iter().fold(0, |sum, it| it.1.saturating_add(sum));
    while (queue.len() > MAX_EVALUATED || bytes > MAX_EVALUATED_BYTES)
        && let Some((digest, length)) = queue.pop_front()
    {
        editor.set_hidden(&entry_name(EVALUATED, &digest.hex()), None)?;
        bytes = bytes.saturating_sub(length);
    }
    let mut new = Vec::new();
    queue.iter().for_each(|entry| entry.write(&mut new));
    editor.set_hidden(&[QUEUE], Some(&new))
}
