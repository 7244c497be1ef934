//! The commands on all keys.

use crate::store::MAX_REPLY_BYTES;
use crate::store::error::{Error, SYNTAX};
use crate::store::op::{Outcome, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Database, Editor};
use crate::store::syntax::{Keyword, Syntax};

ops!(
    #[op(id = 128, version = 1)]
    #[command("flushall", -1, Clear, Keys::NONE, "Deletes all keys.", |s| parse_flush(&s))]
    fn flush(editor: &mut Editor<'_>, reply: &mut Reply<'_>) -> Outcome {
        editor.clear().map(|()| reply.ok())
    }

    #[op(id = 609, version = 1)]
    #[command("flushdb", -1, Clear, Keys::NONE, "Deletes a database's keys.", |s| parse_flush(&s))]
    fn flush_database(editor: &mut Editor<'_>, reply: &mut Reply<'_>) -> Outcome {
        editor.clear_database().map(|()| reply.ok())
    }

    #[op(id = 610, version = 1, grows = |_| MAX_REPLY_BYTES)]
    #[command("swapdb", 3, Clear, Keys::NONE, "Swaps two databases.", |s| parse_swap(&s))]
    fn swap(
        editor: &mut Editor<'_>,
        reply: &mut Reply<'_>,
        one: Database,
        other: Database,
    ) -> Outcome {
        if one != other {
            editor.swap_databases(one, other)?;
        }
        reply.ok();
        Ok(())
    }
);

fn parse_swap(syntax: &Syntax<'_>) -> Result<(Database, Database), Error> {
    syntax.integer(1).map_err(|_| Error::Invalid("ERR invalid first DB index"))?;
    syntax.integer(2).map_err(|_| Error::Invalid("ERR invalid second DB index"))?;
    Ok((Database::parse(syntax.word(1))?, Database::parse(syntax.word(2))?))
}

/// `ASYNC` and `SYNC` make no difference that a client can see.
fn parse_flush(syntax: &Syntax<'_>) -> Result<(), Error> {
    match syntax.arguments.len() {
        1 => Ok(()),
        2 if matches!(Keyword::new(syntax.word(1)).as_str(), "async" | "sync") => Ok(()),
        _ => Err(SYNTAX),
    }
}
