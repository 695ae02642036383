//! What logins and tokens are checked against. Nothing here has `Debug`.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use ring::hmac;

use crate::access::Rules;
use crate::loading::LoadError;
use crate::policy::{Credential, Diagnostics, KeySource, Policy, Verifier, hash_password};
use crate::tokens::{Keys, TokenError, Verified};
use crate::upstream::UpstreamError;

pub struct Secrets {
    /// By the name of the variable.
    from_environment: HashMap<String, Verifier>,
    pub keys: Option<Keys>,
    /// The same after a reload, as a real user's salt is.
    salt_key: &'static hmac::Key,
}

impl Secrets {
    pub async fn read(policy: &Policy) -> Result<Self, LoadError> {
        static SALT_KEY: OnceLock<hmac::Key> = OnceLock::new();
        let random = super::clients::random::<32>().map_err(UpstreamError::from)?;
        let salt_key = SALT_KEY.get_or_init(|| hmac::Key::new(hmac::HMAC_SHA256, &random));
        let (mut from_environment, mut problems) = (HashMap::new(), Vec::new());
        for user in policy.users.values() {
            let Some(Credential::Environment(variable)) = &user.credential else { continue };
            let text = std::env::var(variable).ok().filter(|it| !it.is_empty());
            match text {
                Some(_) if from_environment.contains_key(variable) => {}
                Some(text) => from_environment.extend(
                    Verifier::parse(&text)
                        .or_else(|| Verifier::parse(&hash_password(&text)))
                        .map(|it| (variable.clone(), it)),
                ),
                None => problems
                    .push(policy.diagnostic(user.span, format!("the environment variable {variable} is not set"))),
            }
        }
        let mut keys = None;
        if let Some(tokens) = &policy.tokens {
            let problem = |cause| policy.diagnostic(tokens.span, format!("cannot read the tokens' keys: {cause}"));
            match Keys::read(&tokens.keys).await {
                Ok(read) => keys = Some(read),
                Err(cause) if problems.is_empty() && matches!(tokens.keys, KeySource::Url(_)) => {
                    return Err(LoadError::Issuer(Diagnostics(vec![problem(cause)])));
                }
                Err(cause) => problems.push(problem(cause)),
            }
        }
        Diagnostics::into_result(problems)?;
        Ok(Self { from_environment, keys, salt_key })
    }

    /// For a user who cannot log in, one that no password matches, with a salt that is the same each time.
    pub fn verifier(&self, policy: &Policy, user: &str) -> Verifier {
        let known = match policy.users.get(user).and_then(|it| it.credential.as_ref()) {
            Some(Credential::Verifier(verifier)) => Some(verifier),
            Some(Credential::Environment(variable)) => self.from_environment.get(variable),
            None => None,
        };
        let salt = hmac::sign(self.salt_key, user.as_bytes()).as_ref().iter().take(16).copied().collect();
        known.cloned().unwrap_or(Verifier { iterations: 4096, salt, stored_key: vec![0; 32], server_key: vec![0; 32] })
    }

    pub fn verify_token(&self, rules: &Rules, token: &str) -> Result<Arc<Verified>, TokenError> {
        self.keys.as_ref().ok_or(TokenError::UnknownKey)?.verify(rules, token)
    }
}
