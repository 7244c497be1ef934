//! TLS settings for peers and clients, and what a node's certificate must say.

use std::error::Error;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{
    ClientConfig, ClientConnection, ConfigBuilder, Connection, DEFAULT_VERSIONS, RootCertStore,
    ServerConfig, ServerConnection, SupportedProtocolVersion, WantsVerifier,
};

use super::config::{ClientTls, Config, ConfigError, Tls, read_text};

/// The DNS name that a node's certificate holds, which binds it to a name, a number and a cluster.
pub fn identity(cluster: &str, id: u8, name: &str) -> String {
    format!("{name}.n{id}.{cluster}.kcensus.internal")
}

/// Mutual TLS between nodes.
pub struct PeerTls {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl PeerTls {
    pub fn load(config: &Config, files: &Tls) -> Result<Self, ConfigError> {
        let roots = roots(&files.ca)?;
        let (chain, key) = (certificates(&files.certificate)?, key(&files.key)?);
        let own = identity(&config.cluster, config.me().0, &config.name);
        verify(&chain, &roots, own).map_err(|error| {
            ConfigError::new(&files.certificate, format!("peers would refuse this node: {error}"))
        })?;

        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).build();
        let verifier = verifier.map_err(|error| ConfigError::new(&files.ca, error))?;
        let mismatch = |error| ConfigError::new(&files.key, error);
        let mut server = server(PEER_VERSIONS)
            .with_client_cert_verifier(verifier.clone())
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(mismatch)?;
        let mut client = client(PEER_VERSIONS)
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)
            .map_err(mismatch)?;
        // Every connection checks certificates afresh.
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        Ok(Self { client: Arc::new(client), server: Arc::new(server), verifier })
    }

    pub fn dial(&self, identity: String) -> io::Result<Connection> {
        let name = ServerName::try_from(identity).map_err(io::Error::other)?;
        Ok(ClientConnection::new(self.client.clone(), name).map_err(io::Error::other)?.into())
    }

    pub fn accept(&self) -> io::Result<Connection> {
        accept(&self.server)
    }

    /// Whether the other end's chain would be accepted now.
    pub fn check(&self, connection: &Connection) -> Result<(), rustls::Error> {
        let chain = connection.peer_certificates().and_then(<[_]>::split_first);
        let (own, issuers) = chain.ok_or(rustls::Error::NoCertificatesPresented)?;
        self.verifier.verify_client_cert(own, issuers, UnixTime::now()).map(drop)
    }
}

/// Whether the other end's certificate, whose chain the handshake checked, holds `identity`.
pub fn proves(connection: &Connection, identity: String) -> bool {
    let check = || {
        let certificate = ParsedCertificate::try_from(connection.peer_certificates()?.first()?);
        verify_server_name(&certificate.ok()?, &ServerName::try_from(identity).ok()?).ok()
    };
    check().is_some()
}

pub fn accept(settings: &Arc<ServerConfig>) -> io::Result<Connection> {
    Ok(ServerConnection::new(settings.clone()).map_err(io::Error::other)?.into())
}

/// The settings of the client port.
pub fn for_clients(files: &ClientTls) -> Result<Arc<ServerConfig>, ConfigError> {
    let (chain, key) = (certificates(&files.certificate)?, key(&files.key)?);
    let settings = server(DEFAULT_VERSIONS).with_no_client_auth().with_single_cert(chain, key);
    settings.map(Arc::new).map_err(|error| ConfigError::new(&files.key, error))
}

/// A client's settings, which trust the authorities in one file.
pub fn trusting(ca: &Path) -> Result<Arc<ClientConfig>, ConfigError> {
    Ok(Arc::new(client(DEFAULT_VERSIONS).with_root_certificates(roots(ca)?).with_no_client_auth()))
}

/// The same for a client that shows a certificate, whose file comes before its key's.
pub fn trusting_as(ca: &Path, own: (&Path, &Path)) -> Result<Arc<ClientConfig>, ConfigError> {
    let settings = client(DEFAULT_VERSIONS).with_root_certificates(roots(ca)?);
    let settings = settings.with_client_auth_cert(certificates(own.0)?, key(own.1)?);
    settings.map(Arc::new).map_err(|error| ConfigError::new(own.1, error))
}

/// Named outright, since a program that embeds the engine may link a second one.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with only a C compiler"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

type Versions = &'static [&'static SupportedProtocolVersion];

fn server(versions: Versions) -> ConfigBuilder<ServerConfig, WantsVerifier> {
    let builder = ServerConfig::builder_with_provider(provider());
    builder.with_protocol_versions(versions).expect("ring has ciphers for every version")
}

fn client(versions: Versions) -> ConfigBuilder<ClientConfig, WantsVerifier> {
    let builder = ClientConfig::builder_with_provider(provider());
    builder.with_protocol_versions(versions).expect("ring has ciphers for every version")
}

const PEER_VERSIONS: Versions = &[&TLS13];

/// Whether a node that trusts `ca` would take this PEM chain as proof of `identity`.
pub fn check_issued(chain: &str, ca: &Path, identity: String) -> Result<(), Box<dyn Error>> {
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<_, _>>()?;
    verify(&chain, &roots(ca)?, identity)
}

/// The same for a chain in a file, and an authority in PEM.
pub(super) fn check_issued_by(
    chain: &Path,
    ca: &str,
    identity: String,
) -> Result<(), Box<dyn Error>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(ca.as_bytes())?)?;
    verify(&certificates(chain)?, &Arc::new(roots), identity)
}

/// Finds ahead of time what every peer would otherwise refuse later.
fn verify(
    chain: &[CertificateDer<'_>],
    roots: &Arc<RootCertStore>,
    identity: String,
) -> Result<(), Box<dyn Error>> {
    let verifier =
        WebPkiServerVerifier::builder_with_provider(roots.clone(), provider()).build()?;
    let (own, issuers) = chain.split_first().ok_or("there is no PEM certificate")?;
    verifier.verify_server_cert(own, issuers, &identity.try_into()?, &[], UnixTime::now())?;
    Ok(())
}

fn roots(path: &Path) -> Result<Arc<RootCertStore>, ConfigError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|error| ConfigError::new(path, error))?;
    }
    Ok(Arc::new(roots))
}

/// When each certificate of a file expires, in seconds since 1970.
pub(super) fn expiries(path: &Path) -> Result<Vec<i64>, ConfigError> {
    let expiry = |der: &CertificateDer<'_>| {
        Some(x509_parser::parse_x509_certificate(der).ok()?.1.validity().not_after.timestamp())
    };
    Ok(certificates(path)?.iter().filter_map(expiry).collect())
}

/// Never empty.
pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let text = read_text(path)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    chain.ok_or_else(|| ConfigError::new(path, "the file holds no PEM certificate"))
}

fn key(path: &Path) -> Result<PrivateKeyDer<'static>, ConfigError> {
    // The parser's own error may quote the key.
    PrivateKeyDer::from_pem_slice(read_text(path)?.as_bytes())
        .map_err(|_| ConfigError::new(path, "the file holds no unencrypted PEM private key"))
}
