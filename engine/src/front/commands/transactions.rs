//! `MULTI` and `EXEC`. A transaction becomes one command, on the shards of all that it names or watches.

use kcensus_codec::resp::{Arguments, Words, Writer};

use crate::StateMachine;
use crate::front::call::{Call, Run, commands};
use crate::front::replies::Kind;
use crate::front::route::Route;
use crate::front::transaction::{TOO_LARGE, Transaction};
use crate::protocol::Access;
use crate::store::error::Error;
use crate::store::{Batch, Store, watched_keys};

const GROUP: &str = "transactions";

commands!(
    #[command("multi", 1, Other, RunsAtOnce, Watches, "Starts a transaction.")]
    fn multi(call: &mut Call<'_>, _: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
        if std::mem::replace(&mut call.session.transaction.is_open, true) {
            return Err(Error::Invalid("ERR MULTI calls can not be nested"));
        }
        reply.ok();
        Ok(())
    }

    #[command("exec", 1, Other, RunsAtOnce, WatchesAndCluster, "Runs the transaction.")]
    fn exec(call: &mut Call<'_>, _: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
        if !call.session.transaction.is_open {
            return Err(Error::Invalid("ERR EXEC without MULTI"));
        }
        let transaction = std::mem::take(&mut call.session.transaction);
        if transaction.is_spoiled {
            let error = "EXECABORT Transaction discarded because of previous errors.";
            return Err(Error::Invalid(error));
        }
        call.session.transaction.is_open = true;
        let prepared = prepare(call, &transaction);
        call.session.transaction.reset();
        let discarded = |error: Error| {
            let cause = error.text("exec");
            Error::Described(format!("EXECABORT Transaction discarded because of: {cause}"))
        };
        let mut command = Vec::new();
        let (batch, mut route) = prepared.map_err(discarded)?;
        batch.log(transaction.watches(), call.stamp(), &mut command);
        let shards = route.finish(call.shared.settings.shard_seed, &mut command);
        let access = if transaction.clears { Access::Clear } else { Access::Write };
        let selected = batch.selected.filter(|it| *it != call.session.identity.database);
        if transaction.clears || !shards.is_empty() {
            match selected {
                Some(database) => call.send(Kind::Selecting(database), access, shards, &command),
                None => call.submit(access, shards, &command),
            }
        } else {
            selected.inspect(|database| call.session.identity.database = *database);
            // It names no key, so an empty store answers it as well as the real one.
            let mut replies = Vec::new();
            Store::default().apply_across(&mut [], &command, &mut replies);
            reply.raw(&replies);
        }
        Ok(())
    }

    #[command("discard", 1, Other, RunsAtOnce, Watches, "Drops the transaction.")]
    fn discard(call: &mut Call<'_>, _: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
        if !call.session.transaction.is_open {
            return Err(Error::Invalid("ERR DISCARD without MULTI"));
        }
        call.session.transaction.reset();
        reply.ok();
        Ok(())
    }

    /// In a transaction it comes too late to matter.
    #[command("unwatch", 1, Other, Queued, Watches, "Forgets the watched keys.")]
    fn unwatch(call: &mut Call<'_>, _: Arguments<'_>, reply: &mut Writer<'_>) -> Result<(), Error> {
        if !call.session.transaction.is_open {
            call.session.transaction.reset();
        }
        reply.ok();
        Ok(())
    }
);

/// Makes ops of the queued commands, and runs those that the front answers.
fn prepare(call: &mut Call<'_>, transaction: &Transaction) -> Result<(Batch, Route), Error> {
    let (mut batch, mut words) = (Batch::default(), Words::default());
    let (mut room, mut reply, stamp) = (Vec::new(), Vec::new(), call.stamp());
    let (mut route, seed) = (Route::default(), call.shared.settings.shard_seed);
    watched_keys(transaction.watches()).try_for_each(|key| route.add_key(key, seed))?;
    for queued in transaction.commands() {
        let arguments = words.collect(queued.iter());
        let command = call.commands.find(&arguments[0]).expect("it was found when it was queued");
        call.check_memory(command.spec.class)?;
        call.shared.stats.of(command.number).calls += 1;
        reply.clear();
        let outcome = match command.run {
            Run::Op(op) | Run::Watch(op) | Run::Either(op, _) => {
                let syntax = call.syntax((op, arguments), batch.bytes() as u64, &mut room);
                match batch.add(op, syntax) {
                    Ok(logged) => Ok(route.add(op.spec.keys, (arguments, logged), seed)?),
                    Err(error) => Err(error),
                }
            }
            Run::Here(handle) => {
                handle(call, arguments, &mut Writer::new(&mut reply, stamp.version))
            }
        };
        if let Err(error) = outcome {
            reply.clear();
            Writer::new(&mut reply, stamp.version).error(&error.text(command.spec.name));
        }
        if !reply.is_empty() {
            batch.add_reply(&reply);
        }
        if batch.bytes() + transaction.watches().len() > call.shared.settings.limits.request_bytes {
            return Err(TOO_LARGE);
        }
    }
    Ok((batch, route))
}
