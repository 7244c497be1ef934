//! The commands on all keys.

use crate::store::error::{Error, SYNTAX};
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::Editor;
use crate::store::syntax::{Keyword, Syntax};

ops!(
    #[op(id = 128, version = 1)]
    #[command("flushall", -1, Clear, Keys::NONE, "Deletes all keys.", |s| parse_flush(&s))]
    #[command("flushdb", -1, Clear, Keys::NONE, "Deletes all keys.", |s| parse_flush(&s))]
    fn flush(editor: &mut Editor<'_>, reply: &mut Reply<'_>) -> Outcome {
        editor.clear().map(|()| reply.ok())
    }
);

/// `ASYNC` and `SYNC` make no difference that a client can see.
fn parse_flush(syntax: &Syntax<'_>) -> Result<(), Error> {
    match syntax.arguments.len() {
        1 => Ok(()),
        2 if matches!(Keyword::new(syntax.word(1)).as_str(), "async" | "sync") => Ok(()),
        _ => Err(SYNTAX),
    }
}
