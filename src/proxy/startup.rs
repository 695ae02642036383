//! The packets before a login: TLS, cancel requests and the startup parameters.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use bytes::{BufMut, BytesMut};
use pgwire::api::auth::sasl::scram::ScramServerAuth;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::login::LoginError;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::upstream::SettingValues;
use crate::wire::{Connection, Fields, frontend, put_message, put_text, violation};

/// PostgreSQL's own limit.
const MAX_STARTUP_BYTES: usize = 10_000;
/// The first byte of a TLS handshake, with which `sslnegotiation=direct` starts.
const TLS_HANDSHAKE: u8 = 0x16;

pub struct ClientTls {
    acceptor: TlsAcceptor,
    /// It knows the certificate, for channel binding.
    pub(super) scram: ScramServerAuth,
    pub(super) is_required: bool,
    pub(super) requires_channel_binding: bool,
}

impl ClientTls {
    pub fn new(
        certificate: &Path,
        key: &Path,
        is_required: bool,
        requires_channel_binding: bool,
    ) -> anyhow::Result<Self> {
        let pem = std::fs::read(certificate).with_context(|| format!("cannot read {}", certificate.display()))?;
        let chain = CertificateDer::pem_slice_iter(&pem)
            .collect::<Result<_, _>>()
            .with_context(|| format!("{} is not a PEM certificate", certificate.display()))?;
        let key = PrivateKeyDer::from_pem_file(key)
            .ok()
            .with_context(|| format!("cannot read a PEM private key from {}", key.display()))?;
        let builder = ServerConfig::builder_with_provider(crate::wire::crypto_provider())
            .with_safe_default_protocol_versions()?;
        let mut config = builder
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .context("cannot use the TLS certificate and key")?;
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        let mut scram = ScramServerAuth::new();
        scram.configure_certificate(&pem).context("cannot use the TLS certificate for channel binding")?;
        scram.set_channel_binding_supported(true);
        Ok(Self {
            acceptor: Arc::new(config).into(),
            scram,
            is_required: is_required || requires_channel_binding,
            requires_channel_binding,
        })
    }
}

pub struct Greeting {
    pub connection: Connection,
    pub is_encrypted: bool,
    /// The protocol's version, or the code of a cancel request.
    pub code: u32,
    pub body: Vec<u8>,
}

/// Reads no further than each packet, so that nothing sent in the clear can pass for a part of the TLS stream.
pub async fn greet(socket: TcpStream, tls: Option<&ClientTls>) -> Result<Greeting, LoginError> {
    let mut first = [0];
    socket.peek(&mut first).await?;
    let direct = tls.filter(|_| first == [TLS_HANDSHAKE]);
    let mut is_encrypted = direct.is_some();
    let mut connection = Connection::new(match direct {
        Some(tls) => {
            // Without ALPN, the handshake could be another protocol's that was sent here.
            let stream = tls.acceptor.accept(socket).await?;
            stream.get_ref().1.alpn_protocol().ok_or_else(|| violation("direct TLS needs ALPN"))?;
            Box::new(stream)
        }
        None => Box::new(socket),
    });
    // One GSS request, one TLS request and the startup packet.
    for _ in 0..3 {
        let length = connection.stream.read_u32().await? as usize;
        if !(8..=MAX_STARTUP_BYTES).contains(&length) {
            let mut out = BytesMut::new();
            crate::wire::backend::error(
                &mut out,
                "FATAL",
                &violation("the startup packet has an impossible length"),
                Default::default(),
            );
            connection.write(&mut out).await?;
            break;
        }
        let (code, mut body) = (connection.stream.read_u32().await?, vec![0; length - 8]);
        connection.stream.read_exact(&mut body).await?;
        match (code, tls) {
            (frontend::TLS_REQUEST, Some(tls)) if !is_encrypted => {
                connection.write(&mut b"S".as_slice().into()).await?;
                (connection, is_encrypted) =
                    (Connection::new(Box::new(tls.acceptor.accept(connection.stream).await?)), true);
            }
            (frontend::TLS_REQUEST | frontend::GSS_REQUEST, _) => connection.write(&mut b"N".as_slice().into()).await?,
            _ => return Ok(Greeting { connection, is_encrypted, code, body }),
        }
    }
    Err(violation("no startup packet came").into())
}

#[derive(Default)]
pub struct Startup {
    pub user: String,
    pub database: Option<String>,
    pub settings: SettingValues,
}

impl Startup {
    /// A client that asks for a newer protocol is told, in `out`, to speak 3.0.
    pub fn read(version: u32, body: &[u8], out: &mut BytesMut) -> SqlResult<Self> {
        if version >> 16 != 3 {
            return Err(SqlError::unsupported(format!(
                "version {}.{} of the protocol",
                version >> 16,
                version & 0xffff
            )));
        }
        let (mut startup, mut fields, mut extensions, mut explicit) =
            (Self::default(), Fields(body), Vec::new(), Vec::new());
        let mut text = || fields.text().map(|it| String::from_utf8_lossy(it).into_owned());
        loop {
            let name = text()?;
            match name.as_str() {
                "" => break,
                "user" => startup.user = text()?,
                "database" => startup.database = Some(text()?).filter(|it| !it.is_empty()),
                "options" => startup.settings = options(&text()?)?,
                "replication" if crate::access::boolean(&text()?) == Some(false) => {}
                "replication" => return Err(SqlError::unsupported("replication connections")),
                _ if name.starts_with("_pq_.") => extensions.push((name, text()?)),
                _ => explicit.push((name.to_ascii_lowercase(), text()?)),
            }
        }
        startup.settings.extend(explicit);
        if version != frontend::PROTOCOL_3_0 || !extensions.is_empty() {
            put_message(out, b'v', |out| {
                out.put_u32(frontend::PROTOCOL_3_0);
                out.put_u32(u32::try_from(extensions.len()).unwrap_or_default());
                extensions.iter().for_each(|(name, _)| put_text(out, name));
            });
        }
        if startup.user.is_empty() {
            return Err(SqlError::new(sqlstate::INVALID_AUTHORIZATION, "the startup packet names no user"));
        }
        Ok(startup)
    }
}

/// `-c name=value` and `--name=value`, in which a backslash keeps the next character.
fn options(text: &str) -> SqlResult<SettingValues> {
    let (mut words, mut characters) = (vec![String::new()], text.chars());
    while let Some(character) = characters.next() {
        match (character, words.last_mut()) {
            ('\\', Some(word)) => word.extend(characters.next()),
            (_, Some(word)) if !character.is_ascii_whitespace() => word.push(character),
            _ => words.push(String::new()),
        }
    }
    let (mut settings, mut words) = (SettingValues::new(), words.iter().filter(|it| !it.is_empty()));
    while let Some(word) = words.next() {
        let pair = if word == "-c" {
            words.next().map(String::as_str)
        } else {
            word.strip_prefix("--").or_else(|| word.strip_prefix("-c"))
        };
        let (name, value) = pair
            .and_then(|it| it.split_once('='))
            .ok_or_else(|| SqlError::unsupported("startup options other than -c name=value"))?;
        settings.insert(name.to_ascii_lowercase().replace('-', "_"), value.to_owned());
    }
    Ok(settings)
}
