//! The arguments of every subcommand that talks to a running node.

use std::path::PathBuf;

use anyhow::Context;
use kcensus_engine::client::{Client, Credential, Options};
use kcensus_engine::runtime::config::{Address, read_password};
use kcensus_engine::runtime::tls;

#[derive(clap::Args)]
pub struct ConnectArgs {
    /// A node's client port
    #[arg(value_name = "HOST:PORT")]
    pub address: Address,
    #[command(flatten)]
    login: LoginArgs,
}

#[derive(clap::Args)]
pub struct LoginArgs {
    /// Log in with the clients' password, which this file holds
    #[arg(long, value_name = "FILE", env = "KCENSUS_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    /// Log in with the administrator's password instead
    #[arg(long, value_name = "FILE", env = "KCENSUS_ADMIN_PASSWORD_FILE")]
    admin_password_file: Option<PathBuf>,
    /// Use TLS, and trust the authority in this PEM file
    #[arg(long, value_name = "FILE", env = "KCENSUS_CA")]
    ca: Option<PathBuf>,
}

impl ConnectArgs {
    pub fn connect(&self) -> anyhow::Result<Client> {
        self.login.connect(&self.address)
    }
}

impl LoginArgs {
    pub fn connect(&self, address: &Address) -> anyhow::Result<Client> {
        Client::connect(&address.to_string(), &self.options()?)
            .with_context(|| format!("cannot connect to {address}"))
    }

    pub fn options(&self) -> anyhow::Result<Options> {
        let credential = match (&self.admin_password_file, &self.password_file) {
            (Some(file), _) => Some(Credential::Admin(read_password(file)?)),
            (None, Some(file)) => Some(Credential::Client(read_password(file)?)),
            (None, None) => None,
        };
        let tls = self.ca.as_deref().map(tls::trusting).transpose()?;
        Ok(Options { credential, tls, ..Options::default() })
    }
}
