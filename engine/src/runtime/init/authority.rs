//! A cluster's own certificate authority.

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, Error, ExtendedKeyUsagePurpose,
    IsCa, Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PublicKeyData,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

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

/// Makes the authority of a new cluster.
pub fn create(cluster: &str) -> Result<Credentials, Error> {
    let key = generate_key()?;
    let certificate = description(cluster).self_signed(&key)?.pem();
    Ok(Credentials { certificate, key: key.serialize_pem() })
}

/// Makes a node's certificate, good for `identity` among peers and for `host` among clients.
pub fn issue(
    authority: &Credentials,
    identity: &str,
    host: &str,
) -> Result<Credentials, IssueError> {
    let issuer = issuer(authority)?;
    let mut node = CertificateParams::new([identity.to_owned(), host.to_owned()])?;
    node.distinguished_name = common_name(identity.split('.').next().unwrap_or(identity));
    node.use_authority_key_identifier_extension = true;
    node.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    node.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let key = generate_key()?;
    Ok(Credentials { certificate: node.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
}

/// The operator may have changed the authority, and while that goes on its file lists several.
fn issuer(authority: &Credentials) -> Result<Issuer<'static, KeyPair>, IssueError> {
    let key = KeyPair::from_pem(&authority.key)?;
    let listed = CertificateDer::pem_slice_iter(authority.certificate.as_bytes());
    let holds_key = |der: &CertificateDer<'_>| memchr::memmem::find(der, key.der_bytes()).is_some();
    let own = listed.flatten().find(holds_key);
    Ok(Issuer::from_ca_cert_der(&own.ok_or(IssueError::ForeignKey)?, key)?)
}

/// Handshakes run on the event loop, and ring signs many times faster with P-256 than with P-384.
fn generate_key() -> Result<KeyPair, Error> {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)
}

fn description(cluster: &str) -> CertificateParams {
    let mut authority = CertificateParams::default();
    authority.distinguished_name = common_name(cluster);
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    authority
}

fn common_name(name: &str) -> DistinguishedName {
    let mut distinguished = DistinguishedName::new();
    distinguished.push(DnType::CommonName, name);
    distinguished
}
