//! `kcensus follow`.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use kcensus_engine::follow::{self, Source};
use kcensus_engine::front::Secret;
use kcensus_engine::runtime::config::{Address, read_password};
use kcensus_engine::runtime::tls;
use percent_encoding::percent_decode_str;

use crate::backup::Terminal;
use crate::connect::ConnectArgs;
use crate::output;

/// Where distributions keep the authorities that they trust.
const SYSTEM_AUTHORITIES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// Copy a live Redis into an empty cluster, then apply its writes until stopped
///
/// Run again, it resumes where it was.
#[derive(clap::Args)]
pub struct Args {
    /// The Redis or Valkey. For TLS, start with rediss://
    #[arg(value_name = "redis://[[USER]:PASSWORD@]HOST[:PORT]")]
    source: String,
    #[command(flatten)]
    node: ConnectArgs,
    /// Log in to the source with the password that this file holds
    #[arg(long, value_name = "FILE", env = "KCENSUS_SOURCE_PASSWORD_FILE")]
    source_password_file: Option<PathBuf>,
    /// With rediss://, trust the authority in this PEM file instead of the system's
    #[arg(long, value_name = "FILE")]
    source_ca: Option<PathBuf>,
    /// With rediss://, show the source this PEM certificate
    #[arg(long, value_name = "FILE", requires = "source_key")]
    source_certificate: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", requires = "source_certificate")]
    source_key: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let source = args.source()?;
    let offset = follow::follow(&source, &Terminal::new(&args.node))
        .with_context(|| format!("cannot follow {}", source.address))?;
    match offset {
        Some(offset) => output::line(format_args!("stopped at offset {offset}")),
        None => bail!("stopped before anything was copied"),
    }
}

impl Args {
    /// No error quotes the URL, which may hold a password.
    fn source(&self) -> anyhow::Result<Source> {
        let (has_tls, rest) = match self.source.split_once("://") {
            Some((scheme @ ("redis" | "rediss" | "valkey" | "valkeys"), rest)) => {
                (scheme == "rediss" || scheme == "valkeys", rest)
            }
            _ => bail!("the source must start with redis:// or rediss://"),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (host, "" | "0") = rest.split_once('/').unwrap_or((rest, "")) else {
            bail!("all of the source's databases are followed, so its URL may name none");
        };
        let address = host.parse::<Address>().or_else(|_| format!("{host}:6379").parse());
        let address = address.ok().context("the source's host or port is not valid")?.to_string();
        let from_file = self.source_password_file.as_deref().map(read_password).transpose()?;
        // As for redis-cli, a lone word is a password.
        let lone = if from_file.is_some() { (login, "") } else { ("", login) };
        let (user, password) = login.split_once(':').unwrap_or(lone);
        let decode = |text: &str| {
            (!text.is_empty()).then(|| percent_decode_str(text).decode_utf8_lossy().into_owned())
        };
        let own = self.source_certificate.as_deref().zip(self.source_key.as_deref());
        let tls = if has_tls {
            let system = || SYSTEM_AUTHORITIES.iter().map(Path::new).find(|path| path.exists());
            let ca = self.source_ca.as_deref().or_else(system).context("pass --source-ca")?;
            Some(own.map_or_else(|| tls::trusting(ca), |own| tls::trusting_as(ca, own))?)
        } else if own.is_some() || self.source_ca.is_some() {
            bail!("for TLS, the source must start with rediss://");
        } else {
            None
        };
        let password = from_file.or(decode(password).map(Secret::new));
        Ok(Source { address, user: decode(user), password, tls })
    }
}
