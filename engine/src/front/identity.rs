//! Who a client is, and how it wants to be served.

use std::net::SocketAddr;

use kcensus_codec::resp::Version;

use super::settings::Settings;
use crate::store::Database;
use crate::store::error::Error;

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

pub(super) struct Identity {
    pub number: u64,
    pub peer: SocketAddr,
    pub role: Role,
    pub version: Version,
    pub database: Database,
    pub read_only: bool,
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
            version: Version::Resp2,
            database: Database::FIRST,
            read_only: false,
            name: Box::default(),
            library_name: Box::default(),
            library_version: Box::default(),
        }
    }

    pub fn version_number(&self) -> i64 {
        if self.version == Version::Resp3 { 3 } else { 2 }
    }
}
