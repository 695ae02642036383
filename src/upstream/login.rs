//! Proves to the upstream who Rowgate is, by the methods that `require_auth` and `channel_binding` allow.

use bytes::{BufMut, BytesMut};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{self, ChannelBinding, ScramSha256};

use super::UpstreamError;
use super::config::{Config, Host, SOCKET_FOLDERS};
use super::conninfo::{Conninfo, invalid};
use super::tls::Encrypted;
use crate::wire::{Connection, Fields, put_message, put_text};

const MAX_MESSAGE: usize = 64 << 10;
const SCRAM: &str = "scram-sha-256";
const METHODS: [&str; 7] = ["none", "password", "md5", SCRAM, "gss", "sspi", "oauth"];

/// The codes of the server's Authentication messages.
const OK: u32 = 0;
const CLEARTEXT: u32 = 3;
const MD5: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Binding {
    Disable,
    Prefer,
    Require,
}

pub struct Methods {
    allowed: Vec<&'static str>,
    binding: Binding,
}

fn refused(why: impl Into<String>) -> UpstreamError {
    UpstreamError::Refused(why.into())
}

impl Methods {
    pub fn read(given: &mut Conninfo) -> Result<Self, UpstreamError> {
        let mut allowed = METHODS.to_vec();
        if let Some(list) = given.take("require_auth") {
            let is_negated = list.starts_with('!');
            let named: Option<Vec<&str>> =
                list.split(',').map(|it| if is_negated { it.strip_prefix('!') } else { Some(it) }).collect();
            let named = named.filter(|it| it.iter().all(|it| METHODS.contains(it))).ok_or_else(|| {
                invalid(format!("require_auth lists some of {}, either all with \"!\" or none", METHODS.join(", ")))
            })?;
            allowed.retain(|it| named.contains(it) != is_negated);
        }
        let bindings = [("disable", Binding::Disable), ("prefer", Binding::Prefer), ("require", Binding::Require)];
        Ok(Self { allowed, binding: given.choice("channel_binding", &bindings)?.unwrap_or(Binding::Prefer) })
    }

    /// Asked before any password is sent.
    fn allow(&self, method: &str) -> Result<(), UpstreamError> {
        if !self.allowed.contains(&method) {
            Err(refused(format!("the server's way to log in is \"{method}\", which require_auth does not allow")))
        } else if self.binding == Binding::Require && method != SCRAM {
            Err(refused(format!("the server's way to log in is \"{method}\", and channel_binding requires SCRAM")))
        } else {
            Ok(())
        }
    }

    /// The mechanism to answer with, out of those `offered`.
    fn mechanism(&self, offered: &[u8], tls: Option<&Encrypted>) -> Result<(&str, ChannelBinding), UpstreamError> {
        let offers_binding = offered.split(|it| *it == 0).any(|it| it == sasl::SCRAM_SHA_256_PLUS.as_bytes());
        let hash = tls.and_then(|it| it.binding_hash.clone()).filter(|_| self.binding != Binding::Disable);
        match hash {
            Some(hash) if offers_binding => Ok((sasl::SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash))),
            _ if self.binding == Binding::Require => Err(refused(match tls {
                None => "channel_binding=require needs TLS, and the connection has none",
                Some(_) if offers_binding => "channel_binding=require needs a certificate signed with RSA or ECDSA",
                Some(_) => "the server does not offer channel binding, and channel_binding requires it",
            })),
            // This tells a server that did offer it that someone has struck it from the list.
            Some(_) => Ok((sasl::SCRAM_SHA_256, ChannelBinding::unrequested())),
            None => Ok((sasl::SCRAM_SHA_256, ChannelBinding::unsupported())),
        }
    }
}

enum Stage {
    Start,
    /// A server that starts SCRAM must finish it, which proves that it knows the password.
    InScram(ScramSha256),
    Answered,
}

/// Follows the startup packet, up to the server's AuthenticationOk.
pub async fn authenticate(
    connection: &mut Connection,
    config: &Config,
    host: &Host,
    tls: Option<&Encrypted>,
) -> Result<(), UpstreamError> {
    let (methods, mut stage) = (&config.methods, Stage::Start);
    loop {
        let (tag, body) = connection.read_message(MAX_MESSAGE).await?;
        let (mut body, mut out) = (Fields(&body), BytesMut::new());
        if tag != b'R' {
            return Err(UpstreamError::from_report(body));
        }
        stage = match (body.number()?, stage) {
            (OK, Stage::Start) => return methods.allow("none"),
            (OK, Stage::Answered) => return Ok(()),
            (CLEARTEXT, Stage::Start) => {
                let password = methods.allow("password").and_then(|()| password(config, host))?;
                put_message(&mut out, b'p', |out| put_text(out, password));
                Stage::Answered
            }
            (MD5, Stage::Start) => {
                let password = methods.allow("md5").and_then(|()| password(config, host))?;
                let hash = md5_hash(config.user.as_bytes(), password.as_bytes(), body.number()?.to_be_bytes());
                put_message(&mut out, b'p', |out| put_text(out, hash));
                Stage::Answered
            }
            (SASL, Stage::Start) => {
                let (mechanism, binding) = methods.allow(SCRAM).and_then(|()| methods.mechanism(body.0, tls))?;
                let scram = ScramSha256::new(password(config, host)?.as_bytes(), binding);
                put_message(&mut out, b'p', |out| {
                    put_text(out, mechanism);
                    out.put_u32(u32::try_from(scram.message().len()).unwrap_or_default());
                    out.put_slice(scram.message());
                });
                Stage::InScram(scram)
            }
            (SASL_CONTINUE, Stage::InScram(mut scram)) => {
                scram.update(body.0)?;
                put_message(&mut out, b'p', |out| out.put_slice(scram.message()));
                Stage::InScram(scram)
            }
            (SASL_FINAL, Stage::InScram(mut scram)) => scram.finish(body.0).map(|()| Stage::Answered)?,
            _ => return Err(refused("the server asks for a kind of login that rowgate does not support")),
        };
        connection.write(&mut out).await?;
    }
}

fn password(config: &Config, host: &Host) -> Result<String, UpstreamError> {
    let name = if SOCKET_FOLDERS.contains(&host.name.as_str()) { "localhost" } else { &host.name };
    let found = match (&config.password, &config.passfile) {
        (None, Some(file)) => {
            super::passfile::look_up(file, [name, &host.port.to_string(), &config.database, &config.user])?
        }
        (given, _) => given.clone(),
    };
    found.ok_or_else(|| refused("the server asks for a password, and neither the URL, PGPASSWORD nor .pgpass has one"))
}
