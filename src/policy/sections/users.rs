//! `users` and `groups`.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{ActAs, Holding, User};
use crate::policy::password::{Credential, Verifier};
use crate::policy::reader::{Entry, Keys, Word, items};
use crate::policy::yaml::{Value, Yaml};

impl Loader<'_> {
    pub fn read_users(&mut self, entries: Vec<Entry<'_>>) {
        let names: HashSet<&str> = entries.iter().map(|(name, _)| name.text).collect();
        for (name, yaml) in &entries {
            let keys = self.reader.keys(yaml, format::USER);
            let user = User {
                span: name.span,
                credential: self.credential(&keys),
                roles: self.held_roles(keys.get("roles")),
                attributes: self.user_attributes(keys.get("attributes")),
                act_as: self.act_as(keys.get("act_as"), &names),
                may_set: self.may_set(keys.get("may_set")),
            };
            self.policy.users.insert(name.text.to_owned(), user);
        }
    }

    pub fn read_groups(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, format::GROUP);
            let roles = self.held_roles(keys.get("roles"));
            for member in self.reader.references(keys.get("members"), "user", &self.policy.users) {
                if let Some((_, user)) = self.policy.users.get_index_mut(member) {
                    user.roles.extend(roles.iter().cloned());
                }
            }
            self.policy.groups.insert(name.text.to_owned(), roles);
        }
    }

    fn held_roles(&mut self, yaml: Option<&Yaml>) -> Vec<Holding> {
        items(yaml).iter().filter_map(|item| self.holding(item)).collect()
    }

    /// A role's name, or `{ role, companies }`.
    fn holding(&mut self, yaml: &Yaml) -> Option<Holding> {
        let (name, companies) = match &yaml.value {
            Value::Map(_) => {
                let keys = self.reader.keys(yaml, format::HOLDING);
                (
                    self.reader.required(&keys, "role", Word { text: "roles", span: yaml.span })?,
                    keys.written("companies"),
                )
            }
            _ => (yaml, None),
        };
        let name = self.reader.word(name)?;
        let role = self.reader.reference(name, "role", &self.policy.roles)?;
        let companies: Option<BTreeSet<String>> =
            companies.map(|it| self.reader.words(Some(it)).iter().map(|it| it.text.to_owned()).collect());
        if companies.as_ref().is_some_and(BTreeSet::is_empty) {
            self.reader.error(name.span, "the list of companies is empty").help("leave it out for all companies");
        } else if companies.is_some() && self.policy.role(role).is_some_and(|it| it.sysadmin) {
            self.reader.error(
                name.span,
                format!("\"{}\" is a sysadmin role, which cannot be limited to companies", name.text),
            );
        }
        Some(Holding { role, companies })
    }

    fn credential(&mut self, keys: &Keys<'_>) -> Option<Credential> {
        match (keys.get("password"), keys.get("password_env")) {
            (None, variable) => self.reader.text(variable).map(Credential::Environment),
            (Some(_), Some(variable)) => {
                self.reader.error(variable.span, "a user has \"password\" or \"password_env\", not both");
                None
            }
            (Some(password), None) => {
                let verifier = password.scalar().and_then(Verifier::parse);
                if verifier.is_none() {
                    self.reader
                        .error(password.span, "the password is not a SCRAM-SHA-256 verifier")
                        .help("make one with `rowgate hash-password`");
                }
                verifier.map(Credential::Verifier)
            }
        }
    }

    fn user_attributes(&mut self, yaml: Option<&Yaml>) -> BTreeMap<usize, String> {
        let entries = self.reader.entries(yaml);
        let value = |(name, value)| {
            let attribute = self.reader.reference(name, "attribute", &self.policy.attributes)?;
            Some((attribute, self.attribute_value(attribute, value)?))
        };
        entries.into_iter().filter_map(value).collect()
    }

    fn act_as(&mut self, yaml: Option<&Yaml>, users: &HashSet<&str>) -> ActAs {
        let names = self.reader.words(yaml);
        if matches!(names.as_slice(), [only] if only.text == "*") {
            return ActAs::Anyone;
        }
        for name in names.iter().filter(|name| !users.contains(name.text)) {
            self.reader.error(name.span, format!("unknown user \"{}\"", name.text)).suggest(name.text, users);
        }
        ActAs::Listed(names.iter().map(|name| name.text.to_owned()).collect())
    }

    fn may_set(&mut self, yaml: Option<&Yaml>) -> Vec<String> {
        let names = self.reader.words(yaml);
        let settable = || self.policy.attributes.keys().map(String::as_str).chain(["context"]);
        for name in names.iter().filter(|name| !settable().any(|it| it == name.text)) {
            self.reader.error(name.span, format!("unknown attribute \"{}\"", name.text)).suggest(name.text, settable());
        }
        names.iter().map(|name| name.text.to_ascii_lowercase()).collect()
    }
}
