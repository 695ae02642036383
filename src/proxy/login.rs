//! Checks who a client is: SCRAM-SHA-256, or a token as the password over TLS.

use std::net::IpAddr;

use bytes::BytesMut;
use pgwire::api::auth::sasl::scram::{ScramSecret, ScramServerAuth};

use super::Proxy;
use super::startup::Startup;
use super::tls::Offer;
use crate::error::{SqlError, sqlstate};
use crate::policy::Verifier;
use crate::tokens::TokenError;
use crate::wire::{Connection, Fields, backend, violation};

const MAX_LOGIN_MESSAGE: usize = 20 << 10;
const SCRAM: &[u8] = b"SCRAM-SHA-256";
const SCRAM_PLUS: &[u8] = b"SCRAM-SHA-256-PLUS";

#[derive(Debug, thiserror::Error)]
pub enum LoginError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Refused(#[from] SqlError),
}

/// Proof that the client has logged in.
pub struct Login {
    pub user: String,
    pub token: Option<String>,
}

pub struct Exchange<'a> {
    pub connection: &'a mut Connection,
    pub out: &'a mut BytesMut,
    /// Set if the connection is encrypted.
    pub tls: Option<&'a Offer>,
}

impl Proxy {
    pub(super) async fn authenticate(
        &self,
        mut exchange: Exchange<'_>,
        startup: &Startup,
        address: IpAddr,
    ) -> Result<Login, LoginError> {
        if exchange.tls.is_none() && self.options.tls.as_ref().is_some_and(|it| it.is_required) {
            return Err(SqlError::new(
                sqlstate::INVALID_AUTHORIZATION,
                "this server accepts only connections with TLS",
            )
            .with_hint("Connect with sslmode=require.")
            .into());
        }
        let (rules, user) = (self.rules.load_full(), &startup.user);
        let has_password = rules.policy.users.get(user).is_some_and(|it| it.credential.is_some());
        let takes_token = exchange.tls.is_some_and(|it| !it.requires_channel_binding)
            && rules.policy.tokens.is_some()
            && !has_password;
        let (login, last_word) = if takes_token {
            let token = String::from_utf8_lossy(Fields(&exchange.ask(3, &[]).await?).text()?).into_owned();
            (self.token_login(token).await, None)
        } else {
            let last_word = exchange.scram(self.secrets.load().verifier(&rules.policy, user)).await?;
            (last_word.as_ref().map(|_| Login { user: user.clone(), token: None }), last_word)
        };
        let delay = self.clients.login_delay(address, user);
        self.clients.note_login(address, user, login.is_some());
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let login = login.ok_or_else(|| {
            SqlError::new(sqlstate::INVALID_PASSWORD, format!("password authentication failed for user \"{user}\""))
        })?;
        last_word.iter().for_each(|it| backend::authentication(exchange.out, 12, it.as_bytes()));
        backend::authentication(exchange.out, 0, &[]);
        match &startup.database {
            Some(database) if *database == rules.catalog.snapshot.database => Ok(login),
            None if *user == rules.catalog.snapshot.database => Ok(login),
            other => {
                let error = SqlError::new(
                    sqlstate::INVALID_CATALOG_NAME,
                    format!("database \"{}\" does not exist", other.as_ref().unwrap_or(user)),
                );
                Err(error
                    .with_hint(format!("This proxy serves the database \"{}\".", rules.catalog.snapshot.database))
                    .into())
            }
        }
    }

    async fn token_login(&self, token: String) -> Option<Login> {
        let verify = || self.secrets.load().verify_token(&self.rules.load(), &token);
        if let Err(TokenError::UnknownKey) = verify() {
            self.refresh_token_keys().await;
        }
        let verified = verify()
            .map_err(|error| tracing::info!(cause = %SqlError::from(error), "a token was refused as a password"))
            .ok()?;
        Some(Login { user: verified.claims.user.clone(), token: Some(token) })
    }
}

impl Exchange<'_> {
    async fn ask(&mut self, kind: u32, data: &[u8]) -> Result<BytesMut, LoginError> {
        backend::authentication(self.out, kind, data);
        self.connection.write(self.out).await?;
        match self.connection.read_message(MAX_LOGIN_MESSAGE).await {
            Ok((b'p', body)) => Ok(body),
            Ok(_) => Err(violation("a password was expected").into()),
            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                Err(violation("it is too long for a login").into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// The server's last message, or None for a wrong password.
    async fn scram(&mut self, verifier: Verifier) -> Result<Option<String>, LoginError> {
        let binding = self.tls.and_then(|it| it.binding.as_ref());
        let offered: &[&[u8]] = match binding.and(self.tls) {
            Some(tls) if tls.requires_channel_binding => &[SCRAM_PLUS],
            Some(_) => &[SCRAM_PLUS, SCRAM],
            None => &[SCRAM],
        };
        let first = self.ask(10, &[offered.join(&0), vec![0, 0]].concat()).await?;
        let mut first = Fields(&first);
        let (mechanism, given) = (first.text()?, first.value()?);
        let message = match given {
            Some(message) => message,
            None => &self.ask(11, &[]).await?,
        };
        if !offered.contains(&mechanism) || (mechanism == SCRAM_PLUS) != message.starts_with(b"p=") {
            return Err(violation("the SCRAM mechanism was not offered, or does not fit the channel binding").into());
        }
        let Verifier { iterations, salt, stored_key, server_key } = verifier;
        let mut plain = ScramServerAuth::new();
        plain.set_channel_binding_supported(false);
        let started = binding.unwrap_or(&plain).on_client_first_message_with_secret(
            message,
            ScramSecret::Verifier { salt, iterations, stored_key, server_key },
        );
        let (challenge, waiting) = started.map_err(|_| violation("the first SCRAM message is malformed"))?;
        let proof = self.ask(11, challenge.as_bytes()).await?;
        Ok(waiting.on_client_final_message(&proof).ok().filter(|it| it.starts_with("v=")))
    }
}
