//! Running a connection's input: who may run a command, when, and by which way.

use std::mem;

use kcensus_codec::resp::{Arguments, Parsed, ProtocolError, Words, Writer};

use super::call::{Call, Command, InTransaction, Needs, Room, Run};
use super::commands;
use super::identity::Role;
use super::refusal::Refusal;
use super::session::Stall;
use crate::protocol::Order;
use crate::store::error::{Error, NOT_IN_TRANSACTION, excerpt};
use crate::store::{Class, Keys};

const NO_AUTH: &str = "NOAUTH Authentication required.";

impl Call<'_> {
    /// Runs the session's input and then `bytes`, until a request must wait, and keeps the rest.
    pub fn receive(&mut self, bytes: &[u8], words: &mut Words, room: &mut Room) {
        let mut input = mem::take(&mut self.session.input);
        if input.is_empty() {
            let used = self.run_all(bytes, words, room);
            input.extend_from_slice(&bytes[used..]);
        } else {
            input.extend_from_slice(bytes);
            input.drain(..self.run_all(&input, words, room));
        }
        let (session, shared) = (&mut *self.session, &mut *self.shared);
        (session.input, session.active) = (input, true);
        let is_large = session.gathered_bytes() > shared.settings.limits.small_buffer_bytes;
        if session.stall.is_none() && is_large && shared.buffers_are_full() {
            session.hang_up("ERR the buffers of this node's clients are full", shared);
        }
    }

    /// Returns how much of `input` is done with.
    fn run_all(&mut self, input: &[u8], words: &mut Words, room: &mut Room) -> usize {
        let mut used = 0;
        while used < input.len() && self.session.stall.is_none() && !self.session.stopped {
            match self.run_next(&input[used..], words, room) {
                Ok(0) => break,
                Ok(length) => used += length,
                Err(error) => {
                    self.shared.counters.protocol_errors += 1;
                    self.session.hang_up(&format!("ERR {error}"), self.shared);
                }
            }
        }
        if self.session.stopped { input.len() } else { used }
    }

    #[inline]
    fn run_next(
        &mut self,
        input: &[u8],
        words: &mut Words,
        room: &mut Room,
    ) -> Result<usize, ProtocolError> {
        if !self.session.may_run(self.shared) {
            self.session.stall = Some(Stall::Own);
            return Ok(0);
        }
        let limits = &self.shared.settings.limits;
        let is_stranger = self.session.identity.role == Role::Stranger;
        let max_bytes = if is_stranger { limits.small_buffer_bytes } else { limits.request_bytes };
        let (parsed, length) = self.session.parser.parse(input, max_bytes, words)?;
        match parsed {
            Parsed::Incomplete | Parsed::Skipped => {}
            Parsed::TooLarge if is_stranger => self.session.hang_up(NO_AUTH, self.shared),
            Parsed::TooLarge => {
                self.session.command = None;
                self.reject("ERR a request is limited to 8 MiB and 262144 arguments")
            }
            Parsed::Request(arguments) => {
                self.session.stall = self.run(arguments, room).err();
                if self.session.stall.is_none() && self.session.waiter.is_none() {
                    self.session.identity.end_command();
                }
            }
        }
        Ok(if self.session.stall.is_some() { 0 } else { length })
    }

    #[inline]
    fn run(&mut self, arguments: Arguments<'_>, room: &mut Room) -> Result<(), Stall> {
        let command = self.commands.find(&arguments[0]);
        self.session.command = command.map(|command| command.number);
        let Some(command) = command else {
            self.reject_unknown(arguments);
            return Ok(());
        };
        let Command { spec, in_transaction, .. } = command;
        let is_open = self.session.transaction.is_open;
        if !spec.takes(arguments.len()) {
            self.reject_arity(command);
        } else if self.session.identity.role == Role::Stranger && spec.class != Class::Login {
            self.reject(NO_AUTH);
        } else if self.session.only_listens()
            && let Err(text) = commands::check_listener(spec.name, arguments)
        {
            self.reject(&text);
        } else if spec.keys == Keys::ROAMING && !self.keep_whole_order()? {
            let error = "TRYAGAIN an earlier write of this connection may yet be applied";
            self.session.hang_up(error, self.shared);
        } else if is_open && *in_transaction != InTransaction::RunsAtOnce {
            let outcome = self.queue(command, arguments, room);
            outcome.unwrap_or_else(|error| self.reject(&error.text(spec.name)));
        } else if let Some(refusal) = self.wait_for(self.needs(command, arguments))? {
            self.refuse(command, refusal);
        } else if let Err(error) = self.dispatch(command, arguments, room) {
            self.session.fail(&error.text(spec.name), self.shared);
        }
        self.shared.counters.commands += 1;
        Ok(())
    }

    /// A command that may use any key must keep its place among all the others, so its connection gives up the
    /// order by key for good. Returns `false` if a write that was sent in that order may still run.
    fn keep_whole_order(&mut self) -> Result<bool, Stall> {
        let session = &mut *self.session;
        if session.order == Order::Session {
            return Ok(true);
        }
        if !session.replies.is_settled() || session.has_given_up() {
            return Err(Stall::Own);
        }
        session.order = Order::Session;
        Ok(!session.has_lost_write)
    }

    /// What a command waits for, with these words and on this connection.
    #[inline]
    fn needs(&self, command: &Command, arguments: Arguments<'_>) -> Needs {
        let needs = match command.needs {
            Needs::Subcommand => commands::needs(command.spec.name, arguments),
            needs => needs,
        };
        match needs {
            Needs::Order if self.is_ordered() => Needs::Cluster,
            Needs::Order => Needs::RepliesAndCluster,
            Needs::WatchesAndCluster if self.session.transaction.clears && !self.is_ordered() => {
                Needs::RepliesAndCluster
            }
            needs => needs,
        }
    }

    /// Stalls until the command can run, or says why it never will.
    #[inline]
    fn wait_for(&mut self, needs: Needs) -> Result<Option<Refusal>, Stall> {
        let (session, shared) = (&mut *self.session, &mut *self.shared);
        match needs {
            Needs::Watches | Needs::WatchesAndCluster if session.transaction.awaits_watches() => {
                return Err(Stall::Own);
            }
            Needs::Replies | Needs::RepliesAndCluster if !session.replies.is_settled() => {
                return Err(Stall::Own);
            }
            Needs::Nothing | Needs::Watches | Needs::Replies => return Ok(None),
            _ => {}
        }
        // What was sent behind a `PING` that failed may be sent again, so it must fail too.
        // A node that was no member may just have been added, so that is looked up again too.
        let is_in_doubt = session.was_told_down || shared.refuses.is_some();
        let reason = is_in_doubt.then(|| shared.unavailable(self.node)).flatten();
        let down = reason.filter(|_| session.was_told_down);
        session.was_told_down = down.is_some();
        if let Some(reason) = shared.refuses.or(down) {
            Ok(Some(Refusal::Down(reason)))
        } else if session.timer.is_input_overdue(shared.now, &shared.settings.limits) {
            Ok(Some(Refusal::TimedOut))
        } else if needs == Needs::RepliesAndCluster && session.has_given_up() {
            Err(Stall::Own)
        } else if !shared.has_turn || !shared.takes_requests() {
            Err(Stall::Turn)
        } else if shared.window_is_full() && !shared.has_share(session.replies.len()) {
            Err(Stall::Own)
        } else {
            Ok(None)
        }
    }

    #[inline]
    fn dispatch(
        &mut self,
        command: &Command,
        arguments: Arguments<'_>,
        room: &mut Room,
    ) -> Result<(), Error> {
        self.shared.stats.of(command.number).calls += 1;
        self.check_memory(command.spec.class)?;
        match command.run {
            Run::Op(op) if let Some(form) = command.blocks => {
                self.submit_blocking((op, form), arguments, room)
            }
            Run::Op(op) => self.submit_command(op, arguments, room),
            Run::Watch(op) => self.submit_watch(op, arguments, room),
            Run::Here(handle) | Run::Either(_, handle) => {
                room.bytes.clear();
                let version = self.session.identity.version;
                handle(self, arguments, &mut Writer::new(&mut room.bytes, version))?;
                if !room.bytes.is_empty() {
                    self.session.say(&room.bytes, self.shared);
                }
                Ok(())
            }
        }
    }

    fn queue(
        &mut self,
        command: &Command,
        arguments: Arguments<'_>,
        room: &mut Room,
    ) -> Result<(), Error> {
        if command.in_transaction == InTransaction::Refused {
            return Err(NOT_IN_TRANSACTION);
        }
        self.check_memory(command.spec.class)?;
        if let Run::Op(op) | Run::Either(op, _) = command.run {
            match self.encode(op, arguments, room) {
                Ok(()) => self.session.transaction.clears |= op.spec.needs_everything(),
                Err(error @ Error::Refused(_)) => return Err(error),
                // `EXEC` finds it again, and makes it this command's reply.
                Err(_) => {}
            }
        }
        self.session.transaction.queue(arguments, &mut room.list, &self.shared.settings.limits)?;
        self.session.say(b"+QUEUED\r\n", self.shared);
        Ok(())
    }

    /// Fails a command as if the protocol had.
    fn refuse(&mut self, command: &Command, refusal: Refusal) {
        match command.run {
            Run::Watch(_) => self.session.transaction.is_spoiled = true,
            _ if command.spec.name == "exec" => self.session.transaction.reset(),
            _ => {}
        }
        self.shared.counters.not_applied += 1;
        self.shared.stats.of(command.number).rejected += 1;
        self.session.refuse(refusal, self.shared);
    }

    /// Gives a command an error, which any open transaction does not survive.
    fn reject(&mut self, text: &str) {
        self.session.transaction.is_spoiled |= self.session.transaction.is_open;
        self.session.command.inspect(|command| self.shared.stats.of(*command).rejected += 1);
        self.session.say_error(text, self.shared);
    }

    fn reject_arity(&mut self, command: &Command) {
        let text = Error::Arity.text(command.spec.name);
        if command.spec.name != "exec" {
            return self.reject(&text);
        }
        self.session.transaction.reset();
        self.reject(&text.replace("ERR", "EXECABORT Transaction discarded because of:"));
    }

    fn reject_unknown(&mut self, arguments: Arguments<'_>) {
        // A web page can make a browser send HTTP to a loopback port, with commands in the body.
        if ["post", "host:"].iter().any(|word| arguments[0].eq_ignore_ascii_case(word.as_bytes())) {
            self.shared.counters.protocol_errors += 1;
            let error = "ERR this port speaks the Redis protocol, not HTTP";
            return self.session.hang_up(error, self.shared);
        }
        let mut quoted = String::new();
        for argument in arguments.skip(1).iter() {
            let Some(room_bytes @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
            quoted += &format!("'{}' ", excerpt(argument, room_bytes));
        }
        let name = excerpt(&arguments[0], 128);
        self.reject(&format!("ERR unknown command '{name}', with args beginning with: {quoted}"));
    }
}
