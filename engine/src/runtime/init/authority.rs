//! A cluster's own certificate authority.

use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, Error, ExtendedKeyUsagePurpose,
    IsCa, Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PublicKeyData, date_time_ymd,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

/// For how long a node's certificate lasts, unless the operator says.
pub const CERTIFICATE_DAYS: u32 = 365;
const AUTHORITY_DAYS: u32 = 3650;
const DAY: Duration = Duration::from_secs(86_400);

/// A certificate and its private key, both in PEM.
pub struct Credentials {
    pub certificate: String,
    pub key: String,
}

#[derive(Debug, thiserror::Error)]
pub enum IssueError {
    #[error("the authority's key does not belong to its certificate")]
    ForeignKey,
    #[error(transparent)]
    Other(#[from] Error),
}

/// Makes an authority. Each has a name of its own, since clients look for an issuer by its name.
pub fn create() -> Result<Credentials, Error> {
    let key = generate_key()?;
    let certificate = description().self_signed(&key)?.pem();
    Ok(Credentials { certificate, key: key.serialize_pem() })
}

/// Makes a node's certificate, good for `identity` among peers and for `hosts` among clients.
pub fn issue(
    authority: &Credentials,
    identity: &str,
    hosts: &[&str],
    days: u32,
) -> Result<Credentials, IssueError> {
    let issuer = issuer(authority)?;
    let names = [&[identity], hosts].concat().into_iter().map(String::from);
    let mut node = lasting(days, CertificateParams::new(Vec::from_iter(names))?);
    node.distinguished_name = common_name(identity.split('.').next().unwrap_or(identity));
    node.use_authority_key_identifier_extension = true;
    node.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    node.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let key = generate_key()?;
    Ok(Credentials { certificate: node.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
}

/// The certificate that the key belongs to, in PEM. While the authority is being changed, its file lists several.
pub fn own_certificate(authority: &Credentials) -> Result<&str, IssueError> {
    let key = KeyPair::from_pem(&authority.key)?;
    let holds_key = |pem: &&str| {
        let der = CertificateDer::from_pem_slice(pem.as_bytes());
        der.is_ok_and(|der| memchr::memmem::find(&der, key.der_bytes()).is_some())
    };
    let mut listed = authority.certificate.split_inclusive("-----END CERTIFICATE-----");
    listed.find(holds_key).map(str::trim_start).ok_or(IssueError::ForeignKey)
}

fn issuer(authority: &Credentials) -> Result<Issuer<'static, KeyPair>, IssueError> {
    let key = KeyPair::from_pem(&authority.key)?;
    Ok(Issuer::from_ca_cert_pem(own_certificate(authority)?, key)?)
}

/// It starts a day early, for a node whose clock is behind.
fn lasting(days: u32, mut certificate: CertificateParams) -> CertificateParams {
    let now = date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    (certificate.not_before, certificate.not_after) = (now - DAY, now + days * DAY);
    certificate
}

/// Handshakes run on the event loop, and ring signs many times faster with P-256 than with P-384.
fn generate_key() -> Result<KeyPair, Error> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)
}

fn description() -> CertificateParams {
    let mut authority = lasting(AUTHORITY_DAYS, CertificateParams::default());
    authority.distinguished_name =
        common_name(&format!("kcensus authority {:08x}", rand::random::<u32>()));
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    authority
}

fn common_name(name: &str) -> DistinguishedName {
    let mut distinguished = DistinguishedName::new();
    distinguished.push(DnType::CommonName, name);
    distinguished
}
