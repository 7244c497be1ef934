//! Passwords: who is let in, and who loses access when they change.

use subtle::ConstantTimeEq;
use tracing::{info, warn};

use super::call::Call;
use super::identity::Role;
use super::{Front, SessionId};
use crate::store::error::Error;

/// A password, and while that is being replaced its successor too. Formatting shows neither.
#[derive(Clone)]
pub struct Secret(Vec<String>);

impl Secret {
    pub fn new(password: impl Into<String>) -> Self {
        Self(vec![password.into()])
    }

    pub fn or(mut self, successor: &str) -> Self {
        self.0.push(successor.into());
        self
    }

    /// The old one, which every node takes from the first step of a change to the last.
    pub fn expose(&self) -> &str {
        &self.0[0]
    }

    pub fn expose_all(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    /// Takes a time that says nothing of where a guess goes wrong.
    pub fn matches(&self, guess: &[u8]) -> bool {
        self.0.iter().fold(false, |any, it| any | bool::from(it.as_bytes().ct_eq(guess)))
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("<secret>")
    }
}

impl Call<'_> {
    pub(super) fn log_in(&mut self, user: &[u8], password: &[u8]) -> Result<(), Error> {
        let settings = &self.shared.settings;
        let (role, given) = match (user, &settings.password, &settings.admin_password) {
            (b"default", None, _) | (b"admin", None, None) => (Role::at_first(settings), None),
            (b"default", Some(secret), _) if secret.matches(password) => {
                (Role::Client, Some(password))
            }
            (b"admin", _, Some(secret)) if secret.matches(password) => {
                (Role::Admin, Some(password))
            }
            _ => {
                self.note_failed_login(user);
                return Err(Error::Invalid(
                    "WRONGPASS invalid username-password pair or user is disabled.",
                ));
            }
        };
        let identity = &mut self.session.identity;
        (identity.role, identity.password) = (role, given.map(Box::from));
        Ok(())
    }

    fn note_failed_login(&mut self, user: &[u8]) {
        let shared = &mut *self.shared;
        shared.counters.failed_logins += 1;
        if shared.failed_logins.allows(shared.now) {
            // Any other name may be a password in the wrong place.
            let user = ["default", "admin"].into_iter().find(|name| name.as_bytes() == user);
            let (from, total) = (self.session.identity.peer, shared.counters.failed_logins);
            warn!(%from, user = user.unwrap_or("unknown"), total, "a login failed");
        }
    }
}

impl Front {
    /// Closes every connection that logged in with a password that is now gone.
    pub fn replace_passwords(&mut self, password: Option<Secret>, admin_password: Option<Secret>) {
        let mut closed = 0;
        for id in (0..self.sessions.len() as u32).map(SessionId) {
            let session = &mut self.sessions[id.index()];
            let secret =
                if session.identity.role == Role::Admin { &admin_password } else { &password };
            let is_gone =
                |given: &mut Box<[u8]>| !secret.as_ref().is_some_and(|it| it.matches(given));
            if session.identity.password.take_if(is_gone).is_some() && !session.closed {
                session.abandon(&mut self.shared);
                self.settle(id);
                closed += 1;
            }
        }
        if closed > 0 {
            info!(connections = closed, "closed the clients whose password is gone");
        }
        let settings = &mut self.shared.settings;
        (settings.password, settings.admin_password) = (password, admin_password);
    }
}
