//! The issuer's keys: where they come from, and which algorithms each may check.

use std::time::Duration;

use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header};
use serde_json::Value;

use crate::policy::KeySource;

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// RFC 7518 asks for a secret as long as the hash. One token is enough to try guesses at a shorter one offline.
const SHORTEST_SECRET: usize = 32;

pub struct Key {
    id: Option<String>,
    /// Those of its type and curve, or the one that its `alg` names.
    algorithms: Vec<Algorithm>,
    pub decoding: DecodingKey,
}

impl Key {
    pub fn fits(&self, header: &Header) -> bool {
        self.algorithms.contains(&header.alg) && (self.id.is_none() || header.kid.is_none() || self.id == header.kid)
    }

    /// None for a key that cannot check a signature here. A set may hold such keys beside the others.
    fn from_jwk(json: &Value) -> Option<Self> {
        let jwk: Jwk = serde_json::from_value(json.clone()).ok()?;
        let of_its_type = match &jwk.algorithm {
            AlgorithmParameters::RSA(_) => AlgorithmFamily::Rsa.algorithms(),
            AlgorithmParameters::OctetKey(_) => AlgorithmFamily::Hmac.algorithms(),
            AlgorithmParameters::EllipticCurve(it) if it.curve == EllipticCurve::P256 => &[Algorithm::ES256],
            AlgorithmParameters::EllipticCurve(it) if it.curve == EllipticCurve::P384 => &[Algorithm::ES384],
            AlgorithmParameters::OctetKeyPair(it) if it.curve == EllipticCurve::Ed25519 => &[Algorithm::EdDSA],
            _ => &[],
        };
        let named = json.get("alg").and_then(Value::as_str).map(|it| it.parse::<Algorithm>().ok());
        let algorithms: Vec<Algorithm> =
            of_its_type.iter().copied().filter(|it| named.is_none_or(|named| named == Some(*it))).collect();
        let is_for_signatures = jwk.common.public_key_use != Some(PublicKeyUse::Encryption)
            && jwk.common.key_operations.as_ref().is_none_or(|it| it.contains(&KeyOperations::Verify));
        let decoding = DecodingKey::from_jwk(&jwk).ok().filter(|_| is_for_signatures && !algorithms.is_empty())?;
        Some(Self { id: jwk.common.key_id, algorithms, decoding })
    }
}

/// The secret, or the key set's JSON. It may block.
pub fn read_text(source: &KeySource) -> Result<String, String> {
    match source {
        KeySource::SecretEnv(variable) => std::env::var(variable)
            .ok()
            .filter(|it| !it.is_empty())
            .ok_or(format!("the environment variable {variable} is not set")),
        KeySource::File(path) => std::fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display())),
        KeySource::Url(url) => fetch(url),
    }
}

pub fn parse(source: &KeySource, text: &str) -> Result<Vec<Key>, String> {
    if let KeySource::SecretEnv(_) = source {
        let decoding = DecodingKey::from_secret(text.as_bytes()).map_err(|error| error.to_string())?;
        return Ok(vec![Key { id: None, algorithms: AlgorithmFamily::Hmac.algorithms().to_vec(), decoding }]);
    }
    let set: Value = serde_json::from_str(text).map_err(|_| "it is not JSON")?;
    let listed = set.get("keys").and_then(Value::as_array).ok_or("it has no \"keys\"")?;
    Ok(listed.iter().filter_map(Key::from_jwk).collect())
}

/// What the admin should hear about these keys.
pub fn concern(keys: &[Key]) -> Option<&'static str> {
    let is_short = |key: &Key| {
        key.decoding.family() == AlgorithmFamily::Hmac
            && key.decoding.try_get_as_bytes().is_ok_and(|it| it.len() < SHORTEST_SECRET)
    };
    if keys.is_empty() {
        Some("none of the tokens' keys can check a signature, so every token is refused")
    } else {
        keys.iter().any(is_short).then_some("the tokens' secret is shorter than 32 bytes, so it can be guessed")
    }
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
