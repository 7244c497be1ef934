//! The readable record of a run.

use std::fmt::{self, Display, Write};

use kcensus_codec::peer::Message;
use kcensus_codec::resp::Value;
use kcensus_engine::protocol::{Frame, NodeId, Time};

/// Longer descriptions of a frame or a value are cut.
const DESCRIPTION_BYTES: usize = 400;

/// Off by default.
#[derive(Clone, Debug, Default)]
pub struct Trace(Option<String>);

impl Trace {
    pub fn new(is_on: bool) -> Self {
        Self(is_on.then(String::new))
    }

    pub fn line(&mut self, now: Time, what: fmt::Arguments<'_>) {
        if let Some(text) = &mut self.0 {
            writeln!(text, "{:>10.3} {what}", now.0 as f64 / 1e6).expect("a string takes any text");
        }
    }

    /// Pings and measurements would drown the rest, so they are left out.
    pub fn frame(&mut self, now: Time, from: NodeId, to: NodeId, frame: Frame<'_>) {
        let is_chatter =
            || matches!(Message::decode(frame), Ok(Message::Ping(_) | Message::Measurements(_)));
        if self.0.is_some() && !is_chatter() {
            self.line(now, format_args!("{to} <- {from}: {}", describe(frame)));
        }
    }

    pub fn replies(&mut self, now: Time, node: NodeId, number: u32, replies: &[Value]) {
        let replies = fmt::from_fn(|f| replies.iter().try_for_each(|it| write_reply(it, f)));
        self.line(now, format_args!("{node} answers request {number}:{replies}"));
    }

    pub fn take(&mut self) -> String {
        self.0.as_mut().map(std::mem::take).unwrap_or_default()
    }
}

fn write_reply(reply: &Value, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match reply {
        Value::Bulk(bytes) => {
            write!(f, " \"{}\"", bytes[..bytes.len().min(DESCRIPTION_BYTES)].escape_ascii())
        }
        Value::Array(parts) => {
            f.write_str(" [")?;
            parts.iter().try_for_each(|part| write_reply(part, f))?;
            f.write_str(" ]")
        }
        _ => write!(f, " {reply:?}"),
    }
}

pub fn describe(frame: Frame<'_>) -> impl Display {
    fmt::from_fn(move |f| match Message::decode(frame) {
        Ok(message) => write!(f, "{:.DESCRIPTION_BYTES$}", format!("{message:?}")),
        Err(_) => write!(f, "a frame of kind {}", frame.kind),
    })
}
