//! Checks the upstream's certificate. rustls does it where it can. Two kinds that libpq takes, and PostgreSQL's manual makes,
//! are checked here: a certificate of X.509 version 1, and one whose only name is its CN.

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme, client};
use x509_cert::der::{AnyRef, Decode, Encode, EncodeValue, Reader, SliceReader};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{NameConstraints, SubjectAltName};
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::{Certificate, Version};

use super::tls::Mode;

#[derive(Debug)]
pub struct Verifier {
    mode: Mode,
    roots: RootCertStore,
    trusted: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(mode: Mode, trusted: Vec<CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        Self { mode, roots, trusted, algorithms: crate::wire::crypto_provider().signature_verification_algorithms }
    }

    /// No chain is built by hand: the one who signed it must be among the trusted.
    fn is_signed_by_trusted(&self, own: &Certificate, der: &[u8]) -> Option<bool> {
        let signed_part = SliceReader::new(AnyRef::from_der(der).ok()?.value()).ok()?.tlv_bytes().ok()?;
        let (algorithm, signature) = (contents(own.signature_algorithm())?, own.signature().as_bytes()?);
        let algorithms = || self.algorithms.all.iter().filter(|it| *it.signature_alg_id() == *algorithm);
        Some(self.trusted.iter().filter_map(|it| Certificate::from_der(it).ok()).any(|issuer| {
            issuer.tbs_certificate().subject() == own.tbs_certificate().issuer()
                && matches!(issuer.tbs_certificate().get_extension::<NameConstraints>(), Ok(None))
                && algorithms().any(|it| has_signed(&issuer, *it, signed_part, signature))
        }))
    }

    /// rustls holds alternative names to an issuer's name constraints, and knows nothing of the CN. So the CN counts only where
    /// no issuer has any. A certificate that cannot be read may have some.
    fn may_constrain_names(&self, own: &Certificate, chain: &[CertificateDer<'_>]) -> bool {
        let Ok(chain) = chain.iter().map(|it| parse(it)).collect::<Result<Vec<_>, _>>() else { return true };
        let has_constraints =
            |it: &Certificate| !matches!(it.tbs_certificate().get_extension::<NameConstraints>(), Ok(None));
        let is_issuer = |root: &Certificate| {
            chain.iter().chain([own]).any(|it| it.tbs_certificate().issuer() == root.tbs_certificate().subject())
        };
        chain.iter().any(has_constraints)
            || self.trusted.iter().any(|root| parse(root).ok().is_none_or(|it| is_issuer(&it) && has_constraints(&it)))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.mode < Mode::VerifyCa {
            return Ok(ServerCertVerified::assertion());
        }
        let own = parse(der)?;
        let validity = own.tbs_certificate().validity();
        if !(validity.not_before.to_unix_duration().as_secs()..=validity.not_after.to_unix_duration().as_secs())
            .contains(&now.as_secs())
        {
            return Err(Error::General("the server's certificate has expired, or is not valid yet".to_owned()));
        }
        if self.trusted.contains(der) {
            // A self-signed certificate that is itself the root file.
        } else if own.tbs_certificate().version() != Version::V1 {
            let parsed = ParsedCertificate::try_from(der)?;
            client::verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, self.algorithms.all)?;
        } else if self.is_signed_by_trusted(&own, der) != Some(true) {
            let advice =
                "the server's certificate is of X.509 version 1, so sslrootcert must hold the one that signed it";
            return Err(Error::General(advice.to_owned()));
        }
        if self.mode == Mode::VerifyFull && (!has_as_common_name(&own, name) || self.may_constrain_names(&own, chain)) {
            let parsed = ParsedCertificate::try_from(der).map_err(|_| CertificateError::NotValidForName)?;
            client::verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(der).is_ok() {
            return crypto::verify_tls12_signature(message, der, signed, &self.algorithms);
        }
        let own = parse(der)?;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let is_valid = schemes.flat_map(|(_, it)| *it).any(|it| has_signed(&own, *it, message, signed.signature()));
        is_valid.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if ParsedCertificate::try_from(der).is_ok() {
            return crypto::verify_tls13_signature(message, der, signed, &self.algorithms);
        }
        let key = parse(der)?.tbs_certificate().subject_public_key_info().to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(der: &[u8]) -> Result<Certificate, Error> {
    Certificate::from_der(der).map_err(|_| CertificateError::BadEncoding.into())
}

/// As rustls spells an algorithm: without the tag and length around it.
fn contents(algorithm: &AlgorithmIdentifierOwned) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    algorithm.encode_value(&mut bytes).ok().map(|()| bytes)
}

fn has_signed(signer: &Certificate, by: &dyn SignatureVerificationAlgorithm, message: &[u8], signature: &[u8]) -> bool {
    let key = signer.tbs_certificate().subject_public_key_info();
    contents(&key.algorithm).is_some_and(|it| *by.public_key_alg_id() == *it)
        && key.subject_public_key.as_bytes().is_some_and(|it| by.verify_signature(it, message, signature).is_ok())
}

/// As in libpq, the CN counts only where there is no alternative name of the host's kind.
fn has_as_common_name(own: &Certificate, host: &ServerName<'_>) -> bool {
    let is_of_its_kind = |name: &GeneralName| match host {
        ServerName::IpAddress(_) => matches!(name, GeneralName::IpAddress(_)),
        _ => matches!(name, GeneralName::DnsName(_)),
    };
    let alternatives = own.tbs_certificate().get_extension::<SubjectAltName>();
    let has_none = alternatives.is_ok_and(|it| it.is_none_or(|(_, names)| !names.0.iter().any(is_of_its_kind)));
    let common = own.tbs_certificate().subject().common_name().ok().flatten().filter(|_| has_none);
    let (Some(common), text) = (common, host.to_str()) else { return false };
    match common.value().strip_prefix("*.").filter(|_| matches!(host, ServerName::DnsName(_))) {
        Some(domain) => text.split_once('.').is_some_and(|(_, it)| it.eq_ignore_ascii_case(domain)),
        None => text.eq_ignore_ascii_case(&common.value()),
    }
}

/// A failed handshake, with what to change.
pub fn in_words(error: &std::io::Error) -> String {
    match error.get_ref().and_then(|it| it.downcast_ref()) {
        Some(Error::General(advice)) => advice.clone(),
        Some(Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
            "the server's certificate is not from a trusted issuer; give the issuer's certificate as sslrootcert"
                .to_owned()
        }
        Some(Error::InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        )) => "the server's certificate is for another host; use that name, or sslmode=verify-ca with sslrootcert"
            .to_owned(),
        _ => error.to_string(),
    }
}
