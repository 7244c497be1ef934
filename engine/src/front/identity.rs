//! Who a client is, and how it wants to be served.

use std::net::SocketAddr;

use kcensus_codec::resp::Version;

use super::settings::Settings;
use crate::store::Database;
use crate::store::error::Error;

const MAX_NAME_BYTES: usize = 256;

pub(super) const NEEDS_ADMIN: Error =
    Error::Refused("NOPERM this needs the admin password: AUTH admin <password>");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// Has yet to give a password.
    Stranger,
    Client,
    Admin,
}

impl Role {
    /// The role of a new connection. Where no password guards anything, nothing is held back.
    pub fn at_first(settings: &Settings) -> Self {
        match (&settings.password, &settings.admin_password) {
            (Some(_), _) => Self::Stranger,
            (None, Some(_)) => Self::Client,
            (None, None) => Self::Admin,
        }
    }
}

/// As `CLIENT REPLY` sets it. Only what a subscriber is sent is never left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Replying {
    On,
    Off,
    /// Off for this command and the next.
    SkipNext,
    /// Off for this command.
    Skip,
}

pub(super) struct Identity {
    pub number: u64,
    pub peer: SocketAddr,
    pub role: Role,
    /// What it logged in with.
    pub password: Option<Box<[u8]>>,
    pub version: Version,
    pub database: Database,
    pub read_only: bool,
    pub replying: Replying,
    pub name: Box<str>,
    pub library_name: Box<str>,
    pub library_version: Box<str>,
}

impl Identity {
    pub fn new(number: u64, peer: SocketAddr, settings: &Settings) -> Self {
        Self {
            number,
            peer,
            role: Role::at_first(settings),
            password: None,
            version: Version::Resp2,
            database: Database::FIRST,
            read_only: false,
            replying: Replying::On,
            name: Box::default(),
            library_name: Box::default(),
            library_version: Box::default(),
        }
    }

    #[inline]
    pub fn is_muted(&self) -> bool {
        self.replying != Replying::On
    }

    #[inline]
    pub fn end_command(&mut self) {
        self.replying = match self.replying {
            Replying::SkipNext => Replying::Skip,
            Replying::Skip => Replying::On,
            lasting => lasting,
        };
    }

    pub fn user(&self, settings: &Settings) -> &'static str {
        if self.role == Role::Admin && settings.admin_password.is_some() {
            "admin"
        } else {
            "default"
        }
    }

    pub fn version_number(&self) -> i64 {
        if self.version == Version::Resp3 { 3 } else { 2 }
    }
}

/// Checks what a client calls itself.
pub(super) fn name(word: &[u8]) -> Result<Box<str>, Error> {
    if word.len() > MAX_NAME_BYTES {
        return Err(Error::Invalid("ERR a client's name is limited to 256 bytes"));
    }
    let text = str::from_utf8(word).ok().filter(|_| word.iter().all(u8::is_ascii_graphic));
    text.map(Box::from).ok_or(Error::Invalid(
        "ERR Client names cannot contain spaces, newlines or special characters.",
    ))
}
