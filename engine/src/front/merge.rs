//! A command that acts key by key is split into one part for each shard. This makes one reply of theirs.

use std::collections::VecDeque;
use std::ops::Range;

use kcensus_codec::resp::{Version, Writer, parse_integer, reply_length};

use super::refusal::{Refusal, UNKNOWN};
use crate::store::error::REPLY_TOO_LARGE;
use crate::store::{MAX_REPLY_BYTES, Merge};

/// Takes the parts of a connection's commands, in order.
#[derive(Default)]
pub(super) struct Merger {
    /// For each key whose value is to come: its place in its command, and whether it ends its part.
    places: VecDeque<(u32, bool)>,
    command: Merged,
}

/// What the parts of one command have said so far.
#[derive(Default)]
struct Merged {
    /// The values as they came, and where each belongs and lies.
    values: Vec<u8>,
    spans: Vec<(u32, Range<usize>)>,
    /// The size of the values without their framing.
    data_bytes: usize,
    sum: i64,
    has_written: bool,
    /// The error that the whole command gets, if any.
    error: Vec<u8>,
    refusal: Option<Refusal>,
}

impl Merger {
    pub fn expect_value(&mut self, place: u32, ends_part: bool) {
        self.places.push_back((place, ends_part));
    }

    pub fn bytes(&self) -> usize {
        self.command.values.len()
    }

    pub fn add(&mut self, merge: Merge, writes: bool, reply: Result<&[u8], Refusal>) {
        let command = &mut self.command;
        command.refusal = command.refusal.or(reply.err());
        let reply = reply.unwrap_or_default();
        let (header, elements) = split_line(reply);
        match header {
            [] => {}
            [b'-', ..] if command.error.is_empty() || reply == UNKNOWN => {
                reply.clone_into(&mut command.error)
            }
            [b'-', ..] => {}
            [_, number @ ..] => {
                command.has_written |= writes;
                command.sum += parse_integer(number.trim_ascii_end()).unwrap_or(0);
            }
        }
        if merge == Merge::Values {
            self.add_values(elements);
        }
    }

    fn add_values(&mut self, mut elements: &[u8]) {
        let command = &mut self.command;
        while let Some((place, ends_part)) = self.places.pop_front() {
            let (value, rest) =
                elements.split_at(reply_length(elements).ok().flatten().unwrap_or(0));
            command.data_bytes += split_line(value).1.len().saturating_sub("\r\n".len());
            if command.error.is_empty() && command.data_bytes > MAX_REPLY_BYTES {
                Writer::new(&mut command.error, Version::Resp2).error(REPLY_TOO_LARGE);
            }
            if command.error.is_empty() {
                let start = command.values.len();
                command.spans.push((place, start..start + value.len()));
                command.values.extend_from_slice(value);
            }
            if ends_part {
                break;
            }
            elements = rest;
        }
    }

    /// Appends the command's reply, unless no part of it was applied.
    pub fn finish(&mut self, merge: Merge, out: &mut Vec<u8>) -> Result<(), Refusal> {
        let Merged { values, mut spans, sum, has_written, error, refusal, .. } =
            std::mem::take(&mut self.command);
        let mut reply = Writer::new(out, Version::Resp2);
        match (refusal, merge) {
            _ if !error.is_empty() => reply.raw(&error),
            (Some(_), _) if has_written => reply.raw(UNKNOWN),
            (Some(refusal), _) => return Err(refusal),
            (None, Merge::Ok) => reply.ok(),
            (None, Merge::Sum) => reply.integer(sum),
            (None, Merge::Values) => {
                spans.sort_unstable_by_key(|span| span.0);
                reply.array(spans.len());
                spans.into_iter().for_each(|span| reply.raw(&values[span.1]));
            }
        }
        Ok(())
    }
}

/// The first line, with its end, and the rest.
fn split_line(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1))
}
