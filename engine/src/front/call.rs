//! Running a connection's requests: who may, when, and by which way.

use kcensus_codec::resp::{Arguments, Parsed, ProtocolError, Words, Writer};

use super::commands::{Class, Role, Run, Spec};
use super::error::{Error, NOT_IN_TRANSACTION, excerpt};
use super::replies::Spares;
use super::session::{MAX_REQUEST_BYTES, Others, SMALL_BYTES, Session, Stall};
use super::shared::{Clock, Node, Shared};

const NO_AUTH: &str = "NOAUTH Authentication required.";

/// All that a command can reach.
pub(super) struct Call<'a> {
    pub session: &'a mut Session,
    pub others: Others<'a>,
    pub shared: &'a mut Shared,
    pub clock: Clock,
    pub node: &'a mut dyn Node,
}

/// Buffers that live for one command.
pub(super) struct Room {
    /// For an op's list of arguments.
    pub list: Vec<u8>,
    /// For an encoded command, or a reply.
    pub bytes: Vec<u8>,
}

impl Room {
    fn take(spares: &mut Spares) -> Self {
        Self { list: spares.take(), bytes: spares.take() }
    }

    fn give(self, spares: &mut Spares) {
        spares.give(self.bytes);
        spares.give(self.list);
    }
}

impl Call<'_> {
    /// Runs requests until one must wait. Returns how much of `input` is done with.
    pub fn run_all(&mut self, input: &[u8], words: &mut Words) -> usize {
        let (mut room, mut used) = (Room::take(&mut self.shared.spares), 0);
        while used < input.len() && self.session.stall.is_none() && !self.session.stopped {
            match self.run_next(&input[used..], words, &mut room) {
                Ok(0) => break,
                Ok(length) => used += length,
                Err(error) => {
                    self.shared.counters.protocol_errors += 1;
                    self.session.hang_up(&format!("ERR {error}"), self.shared);
                }
            }
        }
        room.give(&mut self.shared.spares);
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
        let is_stranger = self.session.identity.role == Role::Stranger;
        let max_bytes = if is_stranger { SMALL_BYTES } else { MAX_REQUEST_BYTES };
        let (parsed, length) = self.session.parser.parse(input, max_bytes, words)?;
        match parsed {
            Parsed::Incomplete | Parsed::Skipped => {}
            Parsed::TooLarge if is_stranger => self.session.hang_up(NO_AUTH, self.shared),
            Parsed::TooLarge => {
                self.reject("ERR a request is limited to 8 MiB and 262144 arguments")
            }
            Parsed::Request(arguments) => {
                self.session.request_bytes = length;
                self.session.stall = self.run(arguments, room).err();
            }
        }
        Ok(if self.session.stall.is_some() { 0 } else { length })
    }

    #[inline]
    fn run(&mut self, arguments: Arguments<'_>, room: &mut Room) -> Result<(), Stall> {
        let Some(spec) = self.shared.commands.find(&arguments[0]) else {
            self.reject_unknown(arguments);
            return Ok(());
        };
        self.wait_for(spec)?;
        self.shared.counters.commands += 1;
        if !spec.takes(arguments.len()) {
            self.reject_arity(spec);
        } else if let Err(error) =
            self.admit(spec).and_then(|()| self.dispatch(spec, arguments, room))
        {
            self.report(spec, &error, room);
        }
        Ok(())
    }

    #[inline]
    fn wait_for(&self, spec: &Spec) -> Result<(), Stall> {
        let (session, shared) = (&*self.session, &*self.shared);
        let (waits_for_itself, submits) = match spec.run {
            Run::Op(_) | Run::Spread(_) => (false, !session.transaction.is_open()),
            // A survey is not ordered with the connection's other commands, shard by shard.
            Run::Survey(_) => (!session.replies.is_settled(), true),
            Run::Watch => (false, true),
            Run::Exec => (session.transaction.awaits_watches(), true),
            Run::Control(_) => (session.transaction.awaits_watches(), false),
            Run::Answer(_) | Run::Change(_) | Run::Admin => (false, false),
        };
        match (waits_for_itself, submits && (shared.is_full() || !shared.has_turn)) {
            (true, _) => Err(Stall::Own),
            (_, true) => Err(Stall::Turn),
            _ => Ok(()),
        }
    }

    #[inline]
    fn admit(&mut self, spec: &Spec) -> Result<(), Error> {
        if self.session.identity.role == Role::Stranger && spec.class != Class::Login {
            return Err(Error::Refused(NO_AUTH));
        }
        if spec.class == Class::Grow
            && self
                .shared
                .settings
                .limits
                .memory_bytes
                .is_some_and(|limit| self.shared.weight_bytes(self.node) > limit)
        {
            self.shared.counters.refused_for_memory += 1;
            return Err(Error::Refused("OOM command not allowed when used memory > 'maxmemory'."));
        }
        Ok(())
    }

    #[inline]
    fn dispatch(
        &mut self,
        spec: &Spec,
        arguments: Arguments<'_>,
        room: &mut Room,
    ) -> Result<(), Error> {
        let in_transaction = self.session.transaction.is_open();
        match spec.run {
            Run::Op(_) | Run::Spread(_) if in_transaction => self.queue(spec, arguments, room),
            Run::Op(_) => self.submit_whole(spec, arguments, room),
            Run::Spread(spread) => self.submit_spread(spec, spread, arguments, room),
            Run::Watch => self.watch(spec, arguments, room),
            Run::Exec => self.exec(room),
            Run::Survey(_) | Run::Change(_) | Run::Admin if in_transaction => {
                Err(NOT_IN_TRANSACTION)
            }
            Run::Survey(build) => self.submit_survey(build, arguments, room),
            Run::Admin => self.administer(arguments, room),
            Run::Answer(handle) | Run::Change(handle) | Run::Control(handle) => {
                room.bytes.clear();
                let version = self.session.identity.version;
                handle(self, arguments, &mut Writer::new(&mut room.bytes, version))?;
                if in_transaction && matches!(spec.run, Run::Answer(_)) {
                    return self.queue_answer(&room.bytes);
                }
                self.say(&room.bytes);
                Ok(())
            }
        }
    }

    pub fn say(&mut self, reply: &[u8]) {
        self.session.replies.push(reply, &mut self.shared.spares);
    }

    fn report(&mut self, spec: &Spec, error: &Error, room: &mut Room) {
        let text = error.text(spec.name);
        let is_queued = matches!(spec.run, Run::Op(_) | Run::Spread(_) | Run::Answer(_));
        match error {
            Error::Refused(_) => self.reject(&text),
            _ if is_queued && self.session.transaction.is_open() => {
                room.bytes.clear();
                Writer::new(&mut room.bytes, self.session.identity.version).error(&text);
                if let Err(error) = self.queue_answer(&room.bytes) {
                    self.reject(&error.text(spec.name));
                }
            }
            _ => self.session.say_error(&text, self.shared),
        }
    }

    /// Refuses a command, and with it any open transaction.
    fn reject(&mut self, text: &str) {
        self.session.transaction.spoil();
        self.session.say_error(text, self.shared);
    }

    fn reject_arity(&mut self, spec: &Spec) {
        let text = Error::Arity.text(spec.name);
        if !matches!(spec.run, Run::Exec) {
            return self.reject(&text);
        }
        self.session.transaction.reset();
        self.reject(&text.replace("ERR", "EXECABORT Transaction discarded because of:"));
    }

    fn reject_unknown(&mut self, arguments: Arguments<'_>) {
        // A web page can make a browser send HTTP to a loopback port, with commands in the body.
        if ["post", "host:"].iter().any(|word| arguments[0].eq_ignore_ascii_case(word.as_bytes())) {
            self.shared.counters.protocol_errors += 1;
            return self
                .session
                .hang_up("ERR this port speaks the Redis protocol, not HTTP", self.shared);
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
