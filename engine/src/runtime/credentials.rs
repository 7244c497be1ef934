//! The certificates and passwords that a config names. A running node can read them again.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::ServerConfig;
use tracing::{error, info, warn};

use super::config::{Clients, Config, ConfigError, read_password};
use super::report::{Expiry, Report};
use super::tls::{self, PeerTls};
use crate::front::Secret;
use crate::protocol::Time;

const WARN_EVERY: Duration = Duration::from_secs(12 * 3600);

/// All of them or none: a node never goes by half of a change.
pub struct Credentials {
    pub peers: Option<PeerTls>,
    pub clients: ClientCredentials,
    pub expiries: Vec<Expiry>,
}

pub struct ClientCredentials {
    pub tls: Option<Arc<ServerConfig>>,
    pub password: Option<Secret>,
    pub admin_password: Option<Secret>,
}

impl Credentials {
    pub fn load(config: &Config) -> Result<Self, ConfigError> {
        Ok(Self {
            peers: config.tls.as_ref().map(|files| PeerTls::load(config, files)).transpose()?,
            clients: ClientCredentials::load(&config.clients)?,
            expiries: expiries(config)?,
        })
    }
}

impl ClientCredentials {
    pub fn load(files: &Clients) -> Result<Self, ConfigError> {
        Ok(Self {
            tls: files.tls.as_ref().map(tls::for_clients).transpose()?,
            password: files.password_file.as_deref().map(read_password).transpose()?,
            admin_password: files.admin_password_file.as_deref().map(read_password).transpose()?,
        })
    }
}

/// A chain lasts as long as its first link to expire, and a list of authorities as long as its last.
fn expiries(config: &Config) -> Result<Vec<Expiry>, ConfigError> {
    let mut found = Vec::new();
    if let Some(files) = &config.tls {
        found.push(("peer", tls::expiries(&files.certificate)?.into_iter().min()));
        found.push(("authority", tls::expiries(&files.ca)?.into_iter().max()));
    }
    if let Some(files) = &config.clients.tls {
        found.push(("client", tls::expiries(&files.certificate)?.into_iter().min()));
    }
    let expiry = |(name, at): (&str, _)| Some(Expiry { certificate: name.into(), unix_s: at? });
    Ok(found.into_iter().filter_map(expiry).collect())
}

impl Expiry {
    /// Negative once it has passed.
    pub fn days_left(&self) -> f64 {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        (self.unix_s as f64 - now.as_secs_f64()) / 86_400.0
    }

    pub fn is_near(&self) -> bool {
        self.days_left() < 30.0
    }
}

/// Tells the operator how reloads went, and which certificates need renewing.
pub struct CredentialWatch {
    expiries: Vec<Expiry>,
    reloads: u64,
    failure: Option<String>,
    next_warning: Time,
}

impl CredentialWatch {
    pub fn new(config: &Config) -> Result<Self, ConfigError> {
        Ok(Self { expiries: expiries(config)?, reloads: 0, failure: None, next_warning: Time(0) })
    }

    pub fn note_reload(&mut self, outcome: Result<Vec<Expiry>, String>) {
        self.failure = outcome.as_ref().err().cloned();
        match outcome {
            Ok(expiries) => {
                info!("reloaded the certificates and passwords");
                (self.expiries, self.next_warning) = (expiries, Time(0));
                self.reloads += 1;
            }
            Err(reason) => error!(reason, "cannot reload; the old certificates and passwords stay"),
        }
    }

    pub fn tick(&mut self, now: Time) {
        if now < self.next_warning {
            return;
        }
        self.next_warning = now + WARN_EVERY;
        for expiry in self.expiries.iter().filter(|expiry| expiry.is_near()) {
            let (certificate, days_left) = (&expiry.certificate, expiry.days_left().floor());
            warn!(certificate, days_left, "a certificate is running out; see `kcensus renew`");
        }
    }

    pub fn describe(&self, report: &mut Report) {
        report.expiries = self.expiries.clone();
        (report.reloads, report.reload_error) = (self.reloads, self.failure.clone());
    }
}
