//! `SELECT`, as a transaction or a script runs it. By itself it changes only the connection.

use crate::store::encoding::Operand;
use crate::store::op::{Outcome, head, ops};
use crate::store::reply::Reply;
use crate::store::spec::Keys;
use crate::store::state::{Database, Editor};

pub(crate) const SELECT: &str = "select";

ops!(
    /// It holds for the rest of the logged command.
    #[op(id = 608, version = 1)]
    #[command("select", 2, Other, Keys::NONE, "Selects a database.", |s| Database::parse(s.word(1)))]
    fn select(editor: &mut Editor<'_>, reply: &mut Reply<'_>, database: Database) -> Outcome {
        editor.database = database;
        reply.ok();
        Ok(())
    }
);

/// The database that an encoded op selects, if it does.
pub(super) fn selected_by(mut op: &[u8]) -> Option<Database> {
    (u64::read(&mut op)? == head(608, 1)).then(|| Database::read(&mut op))?
}
