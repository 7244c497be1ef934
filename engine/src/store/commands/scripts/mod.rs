//! Scripts and functions. Every replica runs them, in the sandbox of `kcensus-lua`.
//!
//! What a logged script does depends on the commands that it can call, on how those are parsed, and on
//! what everything costs. To change any of that, declare the next version of [`run`].
//!
//! Nothing short of 32 MiB bounds a script's reply, and to keep that much room would allow a node only
//! eight scripts in flight. So its forecast is a guess, and a long reply takes its room once it is made.

mod api;
mod calls;
mod costs;
mod functions;
mod header;
mod interpreter;
mod libraries;
mod replies;
mod running;
mod stored;

use std::borrow::Cow;

use functions::FunctionCommand;
use kcensus_codec::resp::parse_integer;
pub(super) use libraries::LIBRARY;
use running::{Invocation, Program};
use stored::ScriptCommand;
pub(super) use stored::{EVALUATED, LOADED};

use crate::store::encoding::{KeyList, List, encoded_bytes};
use crate::store::error::{Error, NOT_AN_INTEGER};
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::Editor;
use crate::store::syntax::{Keyword, Syntax};

/// An error reply, from its code on.
type Failure = Cow<'static, str>;

const NOT_BUSY: Error = Error::Invalid("NOTBUSY No scripts in execution right now.");

ops!(
    /// `is_full` is whether the node that took it was over its limit on memory.
    #[op(id = 480, version = 1, grows = |_| arguments.0.len())]
    #[command("eval", -3, Write, Keys::ROAMING, "Runs a script.", |s| parse(s, Program::text, false))]
    #[command("eval_ro", -3, Write, Keys::ROAMING, "Runs a script that may not write.",
        |s| parse(s, Program::text, true))]
    #[command("evalsha", -3, Write, Keys::ROAMING, "Runs a stored script.",
        |s| parse(s, Program::stored, false))]
    #[command("evalsha_ro", -3, Write, Keys::ROAMING, "Runs a stored script that may not write.",
        |s| parse(s, Program::stored, true))]
    #[command("fcall", -3, Write, Keys::ROAMING, "Calls a function.",
        |s| parse(s, Program::function, false))]
    #[command("fcall_ro", -3, Write, Keys::ROAMING, "Calls a function that may not write.",
        |s| parse(s, Program::function, true))]
    fn run(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        program: Program<'_>,
        keys: KeyList<'_>,
        arguments: List<'_>,
        is_read_only: bool,
        is_full: bool,
        seed: u64,
    ) -> Outcome {
        let invocation = Invocation { keys: keys.0, arguments, is_read_only, is_full, seed };
        whole(editor, reply, |editor, reply| running::run(editor, reply, program, invocation))
    }

    #[op(id = 481, version = 1, returns = |_| command.reply_bytes())]
    #[command("script", -2, Write, Keys::ROAMING, "Stores, finds or forgets scripts.", stored::parse)]
    fn script(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        command: ScriptCommand<'_>,
    ) -> Outcome {
        whole(editor, reply, |editor, reply| command.run(editor, reply))
    }

    #[op(id = 482, version = 1, returns = |_| command.reply_bytes())]
    #[command("function", -2, Write, Keys::ROAMING, "Stores, lists or forgets libraries of functions.",
        functions::parse)]
    fn function(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        command: FunctionCommand<'_>,
    ) -> Outcome {
        whole(editor, reply, |editor, reply| command.run(editor, reply))
    }
);

/// If `act` fails, the failure is the whole reply, and nothing has changed.
fn whole(
    editor: &mut Editor<'_>,
    reply: &mut Reply<'_>,
    act: impl FnOnce(&mut Editor<'_>, &mut Reply<'_>) -> Result<(), Failure>,
) -> Outcome {
    let (mark, start) = (editor.mark()?, reply.written_bytes());
    let Err(failure) = act(editor, reply) else {
        editor.keep(mark);
        return Ok(());
    };
    editor.undo(mark);
    reply.truncate(start);
    if let Cow::Owned(text) = &failure {
        reply.spend(text.len())?;
    }
    reply.error(&failure);
    Ok(())
}

type Operands<'a> = (Program<'a>, KeyList<'a>, List<'a>, bool, bool, u64);

fn parse<'a>(
    syntax: Syntax<'a>,
    program: fn(&'a [u8]) -> Result<Program<'a>, Error>,
    is_read_only: bool,
) -> Result<Operands<'a>, Error> {
    let (program, words) = (program(syntax.word(1))?, syntax.arguments.skip(3));
    let key_count = parse_integer(syntax.word(2)).ok_or(Error::Invalid(match program {
        Program::Function { .. } => "ERR Bad number of keys provided",
        _ => NOT_AN_INTEGER,
    }))?;
    let key_count = usize::try_from(key_count)
        .map_err(|_| Error::Invalid("ERR Number of keys can't be negative"))?;
    if key_count > words.len() {
        return Err(Error::Invalid("ERR Number of keys can't be greater than number of args"));
    }
    let (is_full, seed) = (syntax.is_full, syntax.seed);
    let key_bytes = words.iter().take(key_count).map(encoded_bytes).sum();
    let (keys, arguments) = syntax.list(3).0.split_at(key_bytes);
    Ok((program, KeyList(List(keys)), List(arguments), is_read_only, is_full, seed))
}

/// Whether the words after `FLUSH` are right. `ASYNC` and `SYNC` make no difference.
fn is_flush(syntax: &Syntax<'_>) -> bool {
    let is_mode = |word| matches!(Keyword::new(word).as_str(), "async" | "sync");
    syntax.arguments.len() <= 3 && syntax.arguments.get(2).is_none_or(is_mode)
}

/// Removes every hidden entry whose name starts with one of these bytes.
fn forget_all(editor: &mut Editor<'_>, prefixes: &[u8]) -> Outcome {
    let view = editor.view();
    let entries = prefixes.chunks(1).flat_map(|prefix| view.hidden_under(prefix));
    let names: Vec<_> = entries.map(|(name, _)| name.to_vec()).collect();
    names.iter().try_for_each(|name| editor.set_hidden(name, None))
}

/// The name of a hidden entry. Its first byte says what it holds.
fn entry_name(prefix: u8, name: &[u8]) -> smallvec::SmallVec<[u8; 48]> {
    let mut whole = smallvec::SmallVec::from_slice(&[prefix]);
    whole.extend_from_slice(name);
    whole
}
