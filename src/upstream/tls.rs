//! TLS to the upstream, with libpq's `ssl*` parameters.

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::{BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, SupportedProtocolVersion, version};

use super::UpstreamError;
use super::conninfo::{Conninfo, Environment, home_file, invalid};
use super::verifier::Verifier;
use crate::wire::{Stream, certificate, frontend, put_sized};

const PROTOCOL_NAME: &[u8] = b"postgresql";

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
    /// The handshake starts at once, without PostgreSQL's request for it.
    is_direct: bool,
    recipe: Recipe,
    config: ArcSwap<ClientConfig>,
}

/// What the configuration is built from, again at each reload.
struct Recipe {
    /// None for the system's roots.
    roots: Option<PathBuf>,
    certificate_and_key: Option<(PathBuf, PathBuf)>,
    versions: Vec<&'static SupportedProtocolVersion>,
    sends_name: bool,
}

/// A connection that is encrypted.
pub struct Encrypted {
    /// None if the server's certificate allows no channel binding.
    pub binding_hash: Option<Vec<u8>>,
}

impl Tls {
    pub fn read(given: &mut Conninfo, environment: Environment<'_>) -> Result<Self, UpstreamError> {
        let usual = |name: &str| home_file(&format!(".postgresql/{name}"), environment).filter(|it| it.exists());
        let is_required = given.take("requiressl").is_some_and(|it| it.starts_with('1'));
        let named = given.choice("sslmode", &MODES)?.or(is_required.then_some(Mode::Require));
        let (mode, roots) = match (named, given.take("sslrootcert")) {
            // Anyone can get a certificate from the system's roots, so its name must be checked.
            (None | Some(Mode::VerifyFull), Some(roots)) if roots == "system" => (Mode::VerifyFull, None),
            (_, Some(roots)) if roots == "system" => {
                return Err(invalid("sslrootcert=system takes sslmode=verify-full"));
            }
            (mode, roots) => match (mode, roots.map(PathBuf::from).or_else(|| usual("root.crt"))) {
                (Some(Mode::Require), Some(roots)) => (Mode::VerifyCa, Some(roots)),
                (mode, roots) => (mode.unwrap_or(Mode::Prefer), roots),
            },
        };
        if let Some(list) = usual("root.crl").filter(|_| mode >= Mode::VerifyCa) {
            return Err(invalid(format!("rowgate does not support sslcrl, and libpq would read {}", list.display())));
        }
        let is_direct = given.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true);
        if is_direct && mode < Mode::Require {
            return Err(invalid("sslnegotiation=direct takes sslmode=require or stronger"));
        }
        let shows_certificate = given.choice("sslcertmode", &[("allow", true), ("disable", false)])? != Some(false);
        let [certificate, key] = [("sslcert", "postgresql.crt"), ("sslkey", "postgresql.key")]
            .map(|(parameter, name)| given.take(parameter).map(PathBuf::from).or_else(|| usual(name)));
        let certificate_and_key = match certificate.filter(|_| shows_certificate && mode != Mode::Disable) {
            Some(certificate) => Some((certificate, key.ok_or_else(|| invalid("sslcert and sslkey go together"))?)),
            None => None,
        };
        let oldest = [("TLSv1", 2), ("TLSv1.1", 2), ("TLSv1.2", 2), ("TLSv1.3", 3)];
        let allowed = given.choice("ssl_min_protocol_version", &oldest)?.unwrap_or(2)
            ..=given.choice("ssl_max_protocol_version", &[("TLSv1.2", 2), ("TLSv1.3", 3)])?.unwrap_or(3);
        let versions = [(3, &version::TLS13), (2, &version::TLS12)].into_iter();
        let recipe = Recipe {
            roots,
            certificate_and_key,
            versions: versions.filter(|(minor, _)| allowed.contains(minor)).map(|(_, it)| it).collect(),
            sends_name: given.number("sslsni")? != Some(0),
        };
        Ok(Self { mode, is_direct, config: ArcSwap::from_pointee(recipe.build(mode).map_err(invalid)?), recipe })
    }

    /// Reads the certificates again. On failure the old ones stay.
    pub fn reload(&self) -> Result<(), String> {
        self.recipe.build(self.mode).map(|it| self.config.store(Arc::new(it)))
    }

    /// Leaves the socket as it is if the server has no TLS and the mode allows that.
    pub async fn start(&self, host: &str, mut socket: TcpStream) -> Result<(Stream, Option<Encrypted>), UpstreamError> {
        let refused = |why: &str| Err(UpstreamError::Refused(why.to_owned()));
        if !self.is_direct {
            let mut request = BytesMut::new();
            put_sized(&mut request, |out| out.put_u32(frontend::TLS_REQUEST));
            socket.write_all(&request).await?;
            match socket.read_u8().await? {
                b'S' => {}
                b'N' if self.mode <= Mode::Prefer => return Ok((Box::new(socket), None)),
                b'N' => return refused("the server does not offer TLS, and sslmode requires it"),
                _ => return refused("it does not answer as PostgreSQL does"),
            }
        }
        let name = match ServerName::try_from(host.to_owned()) {
            Ok(name) => name,
            Err(_) if self.mode < Mode::VerifyFull => socket.peer_addr()?.ip().into(),
            Err(_) => return refused("its name cannot be checked against a certificate"),
        };
        let connecting = TlsConnector::from(self.config.load_full()).connect(name, socket);
        let stream = connecting.await.map_err(|error| UpstreamError::Tls(super::verifier::in_words(&error)))?;
        let session = stream.get_ref().1;
        if self.is_direct && session.alpn_protocol() != Some(PROTOCOL_NAME) {
            return refused("it took direct TLS without ALPN, so it may not be PostgreSQL");
        }
        let own = session.peer_certificates().and_then(<[_]>::first);
        let encrypted = Encrypted { binding_hash: own.and_then(|it| certificate::binding_hash(it)) };
        Ok((Box::new(stream), Some(encrypted)))
    }
}

impl Recipe {
    fn build(&self, mode: Mode) -> Result<ClientConfig, String> {
        let trusted = match &self.roots {
            _ if mode < Mode::VerifyCa => Vec::new(),
            Some(file) => certificate::read_chain(file)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        // Anyone can get a certificate from one of the system's roots, so that alone says nothing.
        let mode = if mode == Mode::VerifyCa && self.roots.is_none() { Mode::VerifyFull } else { mode };
        let builder = ClientConfig::builder_with_provider(crate::wire::crypto_provider())
            .with_protocol_versions(&self.versions)
            .map_err(|_| "ssl_min_protocol_version is above ssl_max_protocol_version")?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier::new(mode, trusted)));
        let mut config = match &self.certificate_and_key {
            Some((chain, key)) => {
                builder.with_client_cert_resolver(certificate::identity(certificate::read_chain(chain)?, key)?)
            }
            None => builder.with_no_client_auth(),
        };
        (config.alpn_protocols, config.enable_sni) = (vec![PROTOCOL_NAME.to_vec()], self.sends_name);
        Ok(config)
    }
}
