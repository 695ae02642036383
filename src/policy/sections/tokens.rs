//! `tokens`: whose signed JWTs name an end user.

use std::path::{Path, PathBuf};

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{KeySource, Tokens};
use crate::policy::reader::{Keys, Word};
use crate::policy::yaml::Yaml;

impl Loader<'_> {
    pub fn read_tokens(&mut self, yaml: &Yaml) {
        let keys = self.reader.keys(yaml, format::TOKENS);
        let section = Word { text: "tokens", span: yaml.span };
        let [issuer, audience] = ["issuer", "audience"].map(|key| {
            let value = self.reader.required(&keys, key, section);
            self.reader.text(value).unwrap_or_default()
        });
        let mut attributes = Vec::new();
        for (name, claim) in self.reader.entries(keys.get("attributes")) {
            let attribute = self.reader.reference(name, "attribute", &self.policy.attributes);
            attributes.extend(attribute.zip(self.reader.text(Some(claim))));
        }
        let user_claim = self.reader.text(keys.get("user_claim")).unwrap_or_else(|| "sub".to_owned());
        let groups_claim = self.reader.text(keys.get("groups_claim")).unwrap_or_else(|| "groups".to_owned());
        self.policy.tokens = self.key_source(&keys, section).map(|keys| Tokens {
            span: yaml.span,
            issuer,
            audience,
            keys,
            user_claim,
            groups_claim,
            attributes,
        });
    }

    fn key_source(&mut self, keys: &Keys<'_>, section: Word<'_>) -> Option<KeySource> {
        match (keys.get("jwks_file"), keys.get("jwks_url"), keys.get("secret_env")) {
            (Some(file), None, None) => self.reader.word(file).map(|file| KeySource::File(self.beside_file(file))),
            (None, Some(url), None) => {
                let url = self.reader.word(url)?;
                if !url.text.to_ascii_lowercase().starts_with("https://") && !is_local_url(url.text) {
                    self.reader.error(url.span, "\"jwks_url\" must start with https://, unless its host is localhost");
                }
                Some(KeySource::Url(url.text.to_owned()))
            }
            (None, None, variable @ Some(_)) => self.reader.text(variable).map(KeySource::SecretEnv),
            _ => {
                self.reader.error(
                    section.span,
                    "\"tokens\" needs exactly one of \"jwks_file\", \"jwks_url\" and \"secret_env\"",
                );
                None
            }
        }
    }

    /// A path in a policy is relative to the file that holds it.
    pub fn beside_file(&self, path: Word<'_>) -> PathBuf {
        let file = self.reader.sources.get(path.span.file);
        file.and_then(|file| file.path.parent()).unwrap_or(Path::new("")).join(path.text)
    }
}

/// Only such a URL may do without TLS.
pub fn is_local_url(url: &str) -> bool {
    url.parse::<hyper::Uri>().is_ok_and(|it| matches!(it.host(), Some("localhost" | "127.0.0.1" | "[::1]")))
}
