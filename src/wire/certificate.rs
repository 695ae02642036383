//! What both directions of TLS need from a certificate. It reads X.509 version 1 too, which PostgreSQL's manual makes and
//! rustls does not take.

use std::path::Path;
use std::sync::Arc;

use ring::digest;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

pub fn read_chain(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain = chain.map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    Some(chain).filter(|it| !it.is_empty()).ok_or_else(|| format!("{} is not a PEM certificate", file.display()))
}

/// A chain with its key, to show to a peer.
pub fn identity(chain: Vec<CertificateDer<'static>>, key_file: &Path) -> Result<Arc<SingleCertAndKey>, String> {
    let name = key_file.display();
    let key = PrivateKeyDer::from_pem_file(key_file)
        .map_err(|_| format!("cannot read a PEM private key from {name}; it must not be encrypted"))?;
    let key = super::crypto_provider().key_provider.load_private_key(key);
    let key = key.map_err(|error| format!("cannot use the key in {name}: {error}"))?;
    let own = chain.first().and_then(|it| Certificate::from_der(it).ok());
    let certified = own.and_then(|it| it.tbs_certificate().subject_public_key_info().to_der().ok());
    if key.public_key().is_some_and(|it| Some(it.as_ref()) != certified.as_deref()) {
        return Err(format!("the key in {name} is not that of the certificate"));
    }
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// The certificate's hash for SCRAM's channel binding, by RFC 5929. None if its signature has no one hash, as with Ed25519.
pub fn binding_hash(der: &[u8]) -> Option<Vec<u8>> {
    let algorithm = match Certificate::from_der(der).ok()?.signature_algorithm().oid.to_string().as_str() {
        // RSA with MD5, SHA-1 or SHA-256; ECDSA with SHA-1 or SHA-256.
        "1.2.840.113549.1.1.4" | "1.2.840.113549.1.1.5" | "1.2.840.113549.1.1.11" => &digest::SHA256,
        "1.2.840.10045.4.1" | "1.2.840.10045.4.3.2" => &digest::SHA256,
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &digest::SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &digest::SHA512,
        "1.2.840.113549.1.1.10" if is_pss_with_sha256(der) => &digest::SHA256,
        _ => return None,
    };
    Some(digest::digest(algorithm, der).as_ref().to_vec())
}

/// RSA-PSS names its hash first among its parameters.
fn is_pss_with_sha256(der: &[u8]) -> bool {
    const SHA256: &[u8] = &[0x06, 0x09, 0x60, 0x86, 0x48, 0x01, 0x65, 0x03, 0x04, 0x02, 0x01];
    let parameters = Certificate::from_der(der).ok().and_then(|it| it.signature_algorithm().parameters.clone());
    parameters.is_some_and(|it| it.value().get(4..).is_some_and(|it| it.starts_with(SHA256)))
}
