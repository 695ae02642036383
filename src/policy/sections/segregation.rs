//! `segregation`: duties that one person must not hold together.

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{RoleId, Segregation};
use crate::policy::reader::{Entry, Word};

impl Loader<'_> {
    pub fn read_segregation(&mut self, entries: Vec<Entry<'_>>, users: &[Entry<'_>]) {
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, format::SEGREGATION);
            let severities: Vec<_> = format::SEVERITIES.iter().map(|it| (*it, *it)).collect();
            let severity = keys.get("severity").and_then(|it| self.reader.choice(it, "severity", &severities));
            let problems = self.reader.problems.len();
            let mut duties = self.reader.references(keys.get("duties"), "duty", &self.policy.duties);
            duties.sort_unstable();
            duties.dedup();
            if duties.len() < 2 && self.reader.problems.len() == problems {
                self.reader.error(name.span, format!("\"{}\" needs two different duties", name.text));
            }
            let mut rule = Segregation { duties, severity, allow: Default::default(), span: name.span };
            for (user, reason) in self.reader.entries(keys.get("allow")) {
                // A token's user needs no entry.
                if self.policy.tokens.is_none() && users.iter().all(|(it, _)| it.text != user.text) {
                    self.reader
                        .error(user.span, format!("unknown user \"{}\"", user.text))
                        .suggest(user.text, users.iter().map(|(it, _)| it.text));
                } else if reason.is_null() {
                    self.reader.error(user.span, format!("the exception for \"{}\" needs a reason", user.text));
                } else if let Some(reason) = self.reader.text(Some(reason)) {
                    rule.allow.insert(user.text.to_owned(), reason);
                }
            }
            self.policy.segregation.insert(name.text.to_owned(), rule);
        }
    }

    pub fn check_users_duties(&mut self) {
        let users = std::mem::take(&mut self.policy.users);
        for (name, user) in users.iter().filter(|_| !self.policy.segregation.is_empty()).collect::<Vec<_>>() {
            let roles: Vec<RoleId> = user.roles.iter().map(|it| it.role).collect();
            self.check_duties("user", Word { text: name, span: user.span }, &roles);
        }
        self.policy.users = users;
    }

    pub fn check_duties(&mut self, kind: &str, holder: Word<'_>, roles: &[RoleId]) {
        let policy = &self.policy;
        for (name, rule) in policy.conflicts(roles, Some(holder.text).filter(|_| kind == "user")) {
            let duties: Vec<String> = policy
                .held_duties(rule, roles)
                .filter_map(|id| policy.duties.get_index(*id))
                .map(|(it, _)| format!("\"{it}\""))
                .collect();
            let problem = self.reader.error(
                holder.span,
                format!(
                    "{kind} \"{}\" holds the duties {}, which segregation rule \"{name}\" keeps apart",
                    holder.text,
                    duties.join(" and ")
                ),
            );
            problem.help(if kind == "user" {
                "take a role away, or add the user to the rule's \"allow\" with a reason"
            } else {
                "split the role"
            });
        }
    }
}
