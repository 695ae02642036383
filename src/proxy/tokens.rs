//! Signed JWTs that name an end user.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwap;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation};
use serde_json::Value;

use crate::access::{Claims, Rules};
use crate::error::{SqlError, sqlstate};
use crate::policy::{KeySource, Policy, Tokens, array_text};

/// Tokens with made-up key ids must not turn into a stream of requests to the issuer.
const SHORTEST_REFRESH: Duration = Duration::from_secs(1);
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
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
    /// Each with its id.
    keys: Vec<(Option<String>, DecodingKey)>,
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
        Ok(Self {
            current: ArcSwap::from_pointee(read(source).await?),
            source: source.clone(),
            last_read: Instant::now().into(),
        })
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
        let read = read(&self.source)
            .await
            .inspect_err(|cause| tracing::error!(%cause, "cannot read the tokens' keys; the old ones stay in use"));
        read.ok().filter(|it| it.text != self.current.load().text).map(|it| self.current.store(Arc::new(it))).is_some()
    }

    pub fn verify(&self, in_force: &Rules, token: &str) -> Result<Arc<Verified>, TokenError> {
        let (set, policy, version) = (self.current.load(), &in_force.policy, in_force.policy_version);
        let rules = policy.tokens.as_ref().ok_or(TokenError::UnknownKey)?;
        if let Some((_, known)) =
            set.verified.get(token).filter(|(passed, it)| *passed == version && it.expires > SystemTime::now())
        {
            return Ok(known);
        }
        let header = jsonwebtoken::decode_header(token)
            .ok()
            .filter(|_| token.len() <= MAX_TOKEN_BYTES)
            .ok_or(TokenError::Invalid("it is not a signed JWT"))?;
        let family = match header.alg {
            Algorithm::RS256 => AlgorithmFamily::Rsa,
            Algorithm::ES256 => AlgorithmFamily::Ec,
            Algorithm::HS256 => AlgorithmFamily::Hmac,
            _ => return Err(TokenError::Invalid("its algorithm is not RS256, ES256 or HS256")),
        };
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&rules.issuer]);
        validation.set_audience(&[&rules.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        // The leeway is for `nbf`, since clocks differ. Expiry is checked to the second below.
        (validation.validate_nbf, validation.leeway) = (true, 5);
        let fits = |(id, key): &&(Option<String>, DecodingKey)| {
            key.family() == family && (id.is_none() || header.kid.is_none() || *id == header.kid)
        };
        for (_, key) in set.keys.iter().filter(fits) {
            let cause = match jsonwebtoken::decode::<Value>(token, key, &validation) {
                Ok(data) => {
                    return read_claims(policy, rules, &data.claims)
                        .map(Arc::new)
                        .inspect(|it| set.verified.insert(token.to_owned(), (version, Arc::clone(it))));
                }
                Err(error) => error,
            };
            return Err(TokenError::Invalid(match cause.kind() {
                ErrorKind::InvalidSignature => continue,
                ErrorKind::ExpiredSignature => "it has expired",
                ErrorKind::ImmatureSignature => "it is not valid yet",
                ErrorKind::InvalidIssuer => "it is from another issuer",
                ErrorKind::InvalidAudience => "it is for another audience",
                ErrorKind::MissingRequiredClaim(_) => "it lacks one of the claims exp, iss and aud",
                _ => "it is malformed",
            }));
        }
        Err(TokenError::UnknownKey)
    }
}

fn read_claims(policy: &Policy, rules: &Tokens, all: &Value) -> Result<Verified, TokenError> {
    // A name with dots may also be a path, as in `realm_access.roles`.
    let claim = |name: &str| all.get(name).or_else(|| name.split('.').try_fold(all, |value, step| value.get(step)));
    let texts = |value: &Value| {
        value.as_array().map_or_else(
            || scalar(value).into_iter().collect(),
            |items| items.iter().filter_map(scalar).collect::<Vec<_>>(),
        )
    };
    let seconds = all.get("exp").and_then(Value::as_f64).and_then(|it| Duration::try_from_secs_f64(it).ok());
    let expires = seconds
        .and_then(|it| SystemTime::UNIX_EPOCH.checked_add(it))
        .filter(|it| *it > SystemTime::now())
        .ok_or(TokenError::Invalid("it has expired"))?;
    let attribute = |(id, name): &(usize, String)| {
        let is_array = policy.attributes.get_index(*id)?.1.type_sql.ends_with(']');
        let value = claim(name).filter(|it| !it.is_null())?;
        Some((*id, if is_array { array_text(texts(value)) } else { scalar(value)? }))
    };
    // Entra ID leaves the groups out for a user who has too many. A missing group could be one that brings a policy.
    let is_elsewhere = |name: &str| {
        all.get("_claim_names").is_some_and(|it| it.get(name).is_some())
            || name == "groups" && all.get("hasgroups").is_some_and(|it| it != false)
    };
    let mut needed = rules.attributes.iter().map(|(_, name)| name);
    if !policy.groups.is_empty() && is_elsewhere(&rules.groups_claim) || needed.any(|it| is_elsewhere(it)) {
        return Err(TokenError::Invalid("its issuer left out groups or another claim that the policy reads"));
    }
    let user = claim(&rules.user_claim).and_then(scalar).ok_or(TokenError::Invalid("it names no user"))?;
    let groups = claim(&rules.groups_claim).map(texts).unwrap_or_default();
    Ok(Verified {
        claims: Claims { user, groups, attributes: rules.attributes.iter().filter_map(attribute).collect() },
        expires,
    })
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()).filter(|it| !it.is_empty() && !it.contains('\0')),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

async fn read(source: &KeySource) -> Result<KeySet, String> {
    let text = match source.clone() {
        KeySource::SecretEnv(variable) => std::env::var(&variable)
            .ok()
            .filter(|it| !it.is_empty())
            .ok_or(format!("the environment variable {variable} is not set"))?,
        KeySource::File(path) => {
            tokio::fs::read_to_string(&path).await.map_err(|error| format!("{}: {error}", path.display()))?
        }
        KeySource::Url(url) => {
            tokio::task::spawn_blocking(move || fetch(&url)).await.map_err(|error| error.to_string())??
        }
    };
    let keys = match source {
        KeySource::SecretEnv(_) => {
            vec![(None, DecodingKey::from_secret(text.as_bytes()).map_err(|error| error.to_string())?)]
        }
        _ => {
            let set: Value = serde_json::from_str(&text).map_err(|_| "it is not JSON")?;
            // A set may also hold keys of kinds that are of no use here.
            let keys = set
                .get("keys")
                .and_then(Value::as_array)
                .ok_or("it has no \"keys\"")?
                .iter()
                .filter_map(|it| serde_json::from_value::<Jwk>(it.clone()).ok());
            let has_other_curve = |it: &Jwk| matches!(&it.algorithm, AlgorithmParameters::EllipticCurve(it) if it.curve != EllipticCurve::P256);
            let for_signing =
                keys.filter(|it| it.common.public_key_use != Some(PublicKeyUse::Encryption) && !has_other_curve(it));
            for_signing.filter_map(|it| Some((it.common.key_id.clone(), DecodingKey::from_jwk(&it).ok()?))).collect()
        }
    };
    Ok(KeySet { keys, verified: quick_cache::sync::Cache::new(10_000), text })
}

fn fetch(url: &str) -> Result<String, String> {
    let is_local = crate::policy::is_local_url(url);
    let roots = rustls_native_certs::load_native_certs()
        .certs
        .iter()
        .map(|it| ureq::tls::Certificate::from_der(it).to_owned())
        .collect::<Vec<_>>();
    let mut config = ureq::Agent::config_builder()
        .timeout_global(Some(FETCH_TIMEOUT))
        .https_only(!is_local)
        .max_redirects(if is_local { 0 } else { 3 });
    if is_local {
        config = config.proxy(None);
    } else if !roots.is_empty() {
        config = config.tls_config(ureq::tls::TlsConfig::builder().root_certs(roots.into()).build());
    }
    config
        .build()
        .new_agent()
        .get(url)
        .call()
        .and_then(|mut it| it.body_mut().read_to_string())
        .map_err(|error| error.to_string())
}
