//! `KCENSUS`. A backup reads a range of shards with `KCENSUS DUMP first end`, and the driver answers
//! the rest.

use kcensus_codec::resp::{Arguments, Writer, parse_integer};

use crate::ShardId;
use crate::front::call::{Call, commands};
use crate::front::identity::Role;
use crate::front::replies::Kind;
use crate::front::shared::AdminCall;
use crate::protocol::Access;
use crate::store::Scan;
use crate::store::error::{Error, SYNTAX};

const GROUP: &str = "server";

commands!(
    #[command("kcensus", -2, Other, Refused, Nothing, "Shows and administers the cluster.")]
    fn kcensus(call: &mut Call<'_>, words: Arguments<'_>, _: &mut Writer<'_>) -> Result<(), Error> {
        let is = |word: &str| words[1].eq_ignore_ascii_case(word.as_bytes());
        if !is("status") && call.session.identity.role != Role::Admin {
            let error = "NOPERM this needs the admin password: AUTH admin <password>";
            return Err(Error::Refused(error));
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

fn dump(call: &mut Call<'_>, words: Arguments<'_>) -> Result<(), Error> {
    let shard = |index| u64::try_from(parse_integer(words.get(index)?)?).ok();
    let range = shard(2).zip(shard(3)).filter(|_| words.len() == 4);
    let range = range.filter(|&(first, end)| first < end && end <= ShardId::COUNT.into());
    let (first, end) = range.ok_or(SYNTAX)?;
    call.submit_scan(&Scan::Dump { end }, Kind::Plain, Access::Scan, ShardId::new(first));
    Ok(())
}
