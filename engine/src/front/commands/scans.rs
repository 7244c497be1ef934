//! The commands that read all shards.

use kcensus_codec::resp::{Arguments, Writer};

use crate::front::call::{Call, commands};
use crate::protocol::Access;
use crate::store::error::{Error, VALUE_TOO_LARGE};
use crate::store::syntax::{page, pattern};
use crate::store::{MAX_VALUE_BYTES, Scan, first_shard};

const GROUP: &str = "generic";

commands!(
    #[command("scan", -2, Read, Refused, RepliesAndCluster, "Lists keys, a page at a time.")]
    fn scan(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        if arguments.longest_bytes() > MAX_VALUE_BYTES {
            return Err(Error::Refused(VALUE_TOO_LARGE));
        }
        let mut kind = &b""[..];
        let page = page(arguments.skip(1), |option, rest| {
            kind = rest.next().filter(|_| option == "type")?;
            Some(())
        })?;
        submit(call, &Scan::Page { page, kind, now_ms: call.stamp().now_ms }, page.cursor)
    }

    #[command("keys", 2, Read, Refused, Order, "Lists the keys that match a pattern.")]
    fn keys(
        call: &mut Call<'_>,
        arguments: Arguments<'_>,
        _: &mut Writer<'_>,
    ) -> Result<(), Error> {
        let (pattern, now_ms) = (pattern(&arguments[1])?, call.stamp().now_ms);
        let scan = Scan::Keys { pattern, now_ms };
        if call.session.identity.read_only {
            return submit(call, &scan, 0);
        }
        call.submit_scan(&scan, Access::ScanAtOnce, &[]);
        Ok(())
    }

    #[command("dbsize", 1, Read, Refused, RepliesAndCluster, "Counts the keys.")]
    fn count(call: &mut Call<'_>, _: Arguments<'_>, _: &mut Writer<'_>) -> Result<(), Error> {
        submit(call, &Scan::KeyCount, 0)
    }
);

fn submit(call: &mut Call<'_>, scan: &Scan<'_>, cursor: u64) -> Result<(), Error> {
    let first = first_shard(cursor).ok_or(Error::Invalid("ERR invalid cursor"))?;
    let access = if call.session.identity.read_only { Access::LocalScan } else { Access::Scan };
    call.submit_scan(scan, access, &[first]);
    Ok(())
}
