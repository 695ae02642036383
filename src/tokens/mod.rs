//! Signed JWTs that name an end user.

mod claims;
mod keys;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwap;
use jsonwebtoken::Validation;
use jsonwebtoken::errors::ErrorKind;
use serde_json::Value;

use self::keys::Key;
use crate::access::{Claims, Rules};
use crate::error::{SqlError, sqlstate};
use crate::policy::{KeySource, Policy, Tokens};

/// Tokens with made-up key ids must not turn into a stream of requests to the issuer.
const SHORTEST_REFRESH: Duration = Duration::from_secs(1);
const MAX_TOKEN_BYTES: usize = 16 << 10;

#[derive(Debug)]
pub enum TokenError {
    /// The issuer may have a key that Rowgate has not read yet.
    UnknownKey,
    Invalid(&'static str),
}

impl From<TokenError> for SqlError {
    fn from(error: TokenError) -> Self {
        let cause = match error {
            TokenError::UnknownKey => "it is not signed with a known key",
            TokenError::Invalid(cause) => cause,
        };
        Self::new(sqlstate::INVALID_AUTHORIZATION, format!("invalid token: {cause}"))
    }
}

pub struct Verified {
    pub claims: Claims,
    pub expires: SystemTime,
}

struct KeySet {
    keys: Vec<Key>,
    /// It goes with the keys, so a token of a withdrawn key is checked anew. Each is kept with the version of the
    /// policy that it passed, since a reload replaces the keys a moment before the policy.
    verified: quick_cache::sync::Cache<String, (u64, Arc<Verified>)>,
    text: String,
}

pub struct Keys {
    source: KeySource,
    current: ArcSwap<KeySet>,
    last_read: tokio::sync::Mutex<Instant>,
}

impl Keys {
    pub async fn read(source: &KeySource) -> Result<Self, String> {
        let set = KeySet::read(source).await?;
        set.warn();
        Ok(Self { current: ArcSwap::from_pointee(set), source: source.clone(), last_read: Instant::now().into() })
    }

    /// Reads the keys again, and says whether they have changed. On failure the old ones stay.
    pub async fn refresh(&self) -> bool {
        let asked = Instant::now();
        let mut last_read = self.last_read.lock().await;
        if *last_read > asked || matches!(self.source, KeySource::SecretEnv(_)) {
            return false;
        }
        tokio::time::sleep(SHORTEST_REFRESH.saturating_sub(last_read.elapsed())).await;
        *last_read = Instant::now();
        let read = KeySet::read(&self.source)
            .await
            .inspect_err(|cause| tracing::error!(%cause, "cannot read the tokens' keys; the old ones stay in use"));
        let changed = read.ok().filter(|it| it.text != self.current.load().text);
        changed.inspect(KeySet::warn).map(|it| self.current.store(Arc::new(it))).is_some()
    }

    pub fn verify(&self, in_force: &Rules, token: &str) -> Result<Arc<Verified>, TokenError> {
        let (set, policy, version) = (self.current.load(), &in_force.policy, in_force.policy_version);
        let rules = policy.tokens.as_ref().ok_or(TokenError::UnknownKey)?;
        if let Some((_, known)) =
            set.verified.get(token).filter(|(passed, it)| *passed == version && it.expires > SystemTime::now())
        {
            return Ok(known);
        }
        let header = Some(token)
            .filter(|it| it.len() <= MAX_TOKEN_BYTES)
            .and_then(|it| jsonwebtoken::decode_header(it).ok())
            .ok_or(TokenError::Invalid("it is not a JWT, or not signed with a supported algorithm"))?;
        if header.crit.is_some() {
            return Err(TokenError::Invalid("its header demands an extension"));
        }
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&rules.issuer]);
        validation.set_required_spec_claims(&["exp", "iss"]);
        // The leeway is for `nbf`, since clocks differ. `Verified::new` checks the audience, and expiry to the second.
        (validation.validate_aud, validation.validate_nbf, validation.leeway) = (false, true, 5);
        for key in set.keys.iter().filter(|it| it.fits(&header)) {
            let cause = match jsonwebtoken::decode::<Value>(token, &key.decoding, &validation) {
                Ok(data) => {
                    let verified = Arc::new(Verified::new(policy, rules, &data.claims)?);
                    set.verified.insert(token.to_owned(), (version, Arc::clone(&verified)));
                    return Ok(verified);
                }
                Err(error) => error,
            };
            return Err(TokenError::Invalid(match cause.kind() {
                ErrorKind::InvalidSignature => continue,
                ErrorKind::ExpiredSignature => "it has expired",
                ErrorKind::ImmatureSignature => "it is not valid yet",
                ErrorKind::InvalidIssuer => "it is from another issuer",
                ErrorKind::MissingRequiredClaim(_) => "it lacks the claim exp or iss",
                _ => "it is malformed",
            }));
        }
        Err(TokenError::UnknownKey)
    }
}

impl Verified {
    fn new(policy: &Policy, rules: &Tokens, all: &Value) -> Result<Self, TokenError> {
        if !claims::is_for(&rules.audience, all) {
            return Err(TokenError::Invalid("it is for another audience"));
        }
        let seconds = all.get("exp").and_then(Value::as_f64).and_then(|it| Duration::try_from_secs_f64(it).ok());
        let expires = seconds
            .and_then(|it| SystemTime::UNIX_EPOCH.checked_add(it))
            .filter(|it| *it > SystemTime::now())
            .ok_or(TokenError::Invalid("it has expired"))?;
        Ok(Self { claims: claims::read(policy, rules, all)?, expires })
    }
}

impl KeySet {
    async fn read(source: &KeySource) -> Result<Self, String> {
        let own = source.clone();
        let text = tokio::task::spawn_blocking(move || keys::read_text(&own)).await.map_err(|it| it.to_string())??;
        Ok(Self { keys: keys::parse(source, &text)?, verified: quick_cache::sync::Cache::new(10_000), text })
    }

    fn warn(&self) {
        keys::concern(&self.keys).inspect(|concern| tracing::warn!("{concern}"));
    }
}

/// What is wrong with the keys, as far as can be told without asking the issuer.
pub fn concern_about(source: &KeySource) -> Option<&'static str> {
    let text = Some(source).filter(|it| !matches!(it, KeySource::Url(_))).and_then(|it| keys::read_text(it).ok())?;
    keys::concern(&keys::parse(source, &text).unwrap_or_default())
}
