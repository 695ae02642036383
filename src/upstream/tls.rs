//! TLS to the upstream, with libpq's `sslmode`.

use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{self, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme, client};

use super::UpstreamError;
use crate::wire::Stream;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];

pub struct Tls {
    pub mode: Mode,
    connector: TlsConnector,
}

impl Tls {
    pub fn new<'a>(options: impl Iterator<Item = (&'a str, String)>) -> Result<Self, UpstreamError> {
        let invalid = |what: String| UpstreamError::Address(what);
        let (mut mode, mut root, mut certificate, mut key) = (None, None, None, None);
        for (name, value) in options {
            match name {
                "sslmode" => {
                    let known = MODES.iter().find(|(it, _)| *it == value);
                    mode = Some(known.ok_or_else(|| invalid(format!("unknown sslmode \"{value}\"")))?.1);
                }
                "sslrootcert" => root = Some(value),
                "sslcert" => certificate = Some(value),
                "sslkey" => key = Some(value),
                _ => return Err(invalid(format!("unknown option \"{name}\""))),
            }
        }
        // As in libpq. Anyone can get a certificate from the system's roots, so its name must be checked.
        let mode = match (mode, root.as_deref()) {
            (None | Some(Mode::VerifyFull), Some("system")) => Mode::VerifyFull,
            (_, Some("system")) => return Err(invalid("sslrootcert=system takes sslmode=verify-full".to_owned())),
            (Some(Mode::Require), Some(_)) => Mode::VerifyCa,
            _ => mode.unwrap_or(Mode::Prefer),
        };
        let read = |file: &String| {
            CertificateDer::pem_file_iter(file)
                .and_then(Iterator::collect::<Result<Vec<_>, _>>)
                .map_err(|error| invalid(format!("cannot read {file}: {error}")))
        };
        let trusted = match root.as_ref().filter(|it| *it != "system") {
            Some(file) => read(file)?,
            None if mode >= Mode::VerifyCa => rustls_native_certs::load_native_certs().certs,
            None => Vec::new(),
        };
        let provider = crate::wire::crypto_provider();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        let verifier =
            Arc::new(Verifier { mode, roots, trusted, algorithms: provider.signature_verification_algorithms });
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| invalid(error.to_string()))?;
        let builder = builder.dangerous().with_custom_certificate_verifier(verifier);
        let config = match (certificate, key) {
            (Some(certificate), Some(key)) => {
                let private = PrivateKeyDer::from_pem_file(&key)
                    .map_err(|_| invalid(format!("cannot read a private key from {key}")))?;
                builder
                    .with_client_auth_cert(read(&certificate)?, private)
                    .map_err(|error| invalid(error.to_string()))?
            }
            (None, None) => builder.with_no_client_auth(),
            _ => return Err(invalid("sslcert and sslkey go together".to_owned())),
        };
        Ok(Self { mode, connector: Arc::new(config).into() })
    }

    pub async fn handshake(&self, host: &str, socket: TcpStream) -> Result<Stream, UpstreamError> {
        let name = ServerName::try_from(host.to_owned()).map_err(|error| UpstreamError::Address(error.to_string()))?;
        Ok(Box::new(self.connector.connect(name, socket).await?))
    }
}

#[derive(Debug)]
struct Verifier {
    mode: Mode,
    roots: RootCertStore,
    trusted: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        // libpq also accepts a self-signed certificate that is itself the root file.
        if self.mode >= Mode::VerifyCa && !self.trusted.iter().any(|it| it == own) {
            client::verify_server_cert_signed_by_trust_anchor(
                &ParsedCertificate::try_from(own)?,
                &self.roots,
                chain,
                now,
                self.algorithms.all,
            )?;
        }
        if self.mode == Mode::VerifyFull {
            client::verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
