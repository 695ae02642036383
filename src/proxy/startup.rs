//! The packets before a login: TLS, cancel requests and the startup parameters.

use bytes::{BufMut, BytesMut};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::login::LoginError;
use super::tls::Offer;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::upstream::SettingValues;
use crate::wire::{Connection, Fields, frontend, put_message, put_text, violation};

/// PostgreSQL's own limit.
const MAX_STARTUP_BYTES: usize = 10_000;
/// The first byte of a TLS handshake, with which `sslnegotiation=direct` starts.
const TLS_HANDSHAKE: u8 = 0x16;

pub struct Greeting {
    pub connection: Connection,
    pub is_encrypted: bool,
    /// The protocol's version, or the code of a cancel request.
    pub code: u32,
    pub body: Vec<u8>,
}

/// Reads no further than each packet, so that nothing sent in the clear can pass for a part of the TLS stream.
pub async fn greet(socket: TcpStream, tls: Option<&Offer>) -> Result<Greeting, LoginError> {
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
