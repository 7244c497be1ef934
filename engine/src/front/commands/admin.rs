//! `KCENSUS`. For a backup, `KCENSUS DUMP` opens a view of all keys and replies with its name, and
//! `KCENSUS DUMP name` replies with its next page. The driver answers the other subcommands.

use kcensus_codec::resp::{Arguments, Writer};

use crate::front::call::{Call, Needs, commands};
use crate::front::identity::{NEEDS_ADMIN, Role};
use crate::front::replies::Kind;
use crate::front::shared::AdminCall;
use crate::protocol::Access;
use crate::store::error::{Error, SYNTAX};

const GROUP: &str = "server";

commands!(
    #[command("kcensus", -2, Other, Refused, Subcommand, "Shows and administers the cluster.")]
    fn kcensus(call: &mut Call<'_>, words: Arguments<'_>, _: &mut Writer<'_>) -> Result<(), Error> {
        let is = |word: &str| words[1].eq_ignore_ascii_case(word.as_bytes());
        if !is("status") && call.session.identity.role != Role::Admin {
            return Err(NEEDS_ADMIN);
        }
        if is("dump") {
            return dump(call, words);
        }
        let words = words.skip(1).iter().map(|word| str::from_utf8(word).map(str::to_owned));
        let arguments: Vec<_> = words.collect::<Result<_, _>>().map_err(|_| SYNTAX)?;
        let bytes = arguments.iter().map(|word| size_of::<String>() + word.len()).sum();
        let ticket = call.session.launch(Kind::Admin, true, bytes, call.shared);
        call.shared.admin_calls.push_back(AdminCall { ticket, arguments });
        Ok(())
    }
);

pub(super) fn needs(words: Arguments<'_>) -> Needs {
    match (words[1].eq_ignore_ascii_case(b"dump"), words.len()) {
        (true, 2) => Needs::RepliesAndCluster,
        (true, 3) => Needs::Cluster,
        _ => Needs::Nothing,
    }
}

fn dump(call: &mut Call<'_>, words: Arguments<'_>) -> Result<(), Error> {
    match words.len() {
        2 => call.send(Kind::View, Access::OpenView, &[], &[]),
        3 => call.send(Kind::Page, Access::ReadView, &[], &words[2]),
        _ => return Err(Error::Invalid("ERR take the backup with this node's release of kcensus")),
    }
    Ok(())
}

/// Frames a view's name or page, as the protocol gave it.
pub(in crate::front) fn write_dump(bytes: &[u8], reply: &mut Writer<'_>) {
    const GONE: &str = "ERR the view is gone: it was left unread for too long, the keys were \
        flushed, or its replica was lost or refilled";
    if bytes.is_empty() { reply.error(GONE) } else { reply.bulk(bytes) }
}
