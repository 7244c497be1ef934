//! The commands that read all keys. In a transaction or a script one is an op, with everything lent. By
//! itself it goes to [`crate::StateMachine::scan`], and is not logged.

use super::Logged;
use crate::store::encoding::Operand;
use crate::store::error::Error;
use crate::store::op::{Outcome, head, ops};
use crate::store::reply::Reply;
use crate::store::scan::{Scan, first_shard};
use crate::store::spec::Keys;
use crate::store::state::View;
use crate::store::syntax::{Syntax, page, pattern};
use crate::{ShardId, store};

pub(crate) const SCANS: [&str; 4] = ["dbsize", "keys", "randomkey", "scan"];
const SCAN: u64 = head(613, 1);

ops!(
    #[op(id = 613, version = 1, returns = |_| scan.reply_bound())]
    #[command("dbsize", 1, Read, Keys::NONE, "Counts the keys.", |_| Ok(Scan::KeyCount))]
    #[command("keys", 2, Read, Keys::NONE, "Lists the keys that match a pattern.",
        |s| Ok(Scan::Keys { pattern: pattern(s.word(1))? }))]
    #[command("randomkey", 1, Read, Keys::NONE, "Returns a key at random.",
        |s| Ok(Scan::Random { seed: s.seed }))]
    #[command("scan", -2, Read, Keys::NONE, "Lists keys, a page at a time.", |s| parse_page(&s))]
    fn survey(view: &mut View<'_>, reply: &mut Reply<'_>, scan: Scan<'_>) -> Outcome {
        let everything = view.everything(scan.work(view.ledger.counts(view.database)))?;
        let (start, at) = (reply.written_bytes(), (view.database, view.now_ms));
        let meter = |pattern: &[u8], name: &[u8]| view.count_match(pattern, name);
        for first in [scan.first_shard(), ShardId::default()] {
            if reply.written_bytes() == start {
                scan.run(view.ledger, at, everything.iter_from(first), &meter, reply);
            }
        }
        let bytes = reply.written_bytes() - start;
        reply.spend(bytes).inspect_err(|_| reply.truncate(start))
    }
);

impl<'a> Scan<'a> {
    /// What a logged command holds, if it is one of these.
    pub fn decode(command: &'a [u8]) -> Option<(Self, store::Stamp)> {
        let (mut logged, stamp, _) = Logged::decode(command).filter(|it| it.0.op.head == SCAN)?;
        Some((Self::read(&mut logged.operands)?, stamp))
    }

    pub fn log(self, stamp: store::Stamp, out: &mut Vec<u8>) {
        (SCAN, self, stamp).write(out);
    }
}

fn parse_page<'a>(syntax: &Syntax<'a>) -> Result<Scan<'a>, Error> {
    let mut kind = &b""[..];
    let page = page(syntax.arguments.skip(1), |option, rest| {
        kind = rest.next().filter(|_| option == "type")?;
        Some(())
    })?;
    first_shard(page.cursor).ok_or(Error::Invalid("ERR invalid cursor"))?;
    Ok(Scan::Page { page, kind })
}
