//! `constructs` and `assignments`: the admin's own queries.

use std::time::Duration;

use crate::policy::duration::parse_duration;
use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{Assignment, Construct, Refresh};
use crate::policy::reader::{Entry, Keys, Word};
use crate::policy::source::Span;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(60);
const INTERVALS: std::ops::RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(366 * 86_400);

impl Loader<'_> {
    pub fn read_constructs(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, format::CONSTRUCT);
            let refresh = match keys.get("refresh").and_then(|it| self.reader.word(it)) {
                Some(word) if word.text.eq_ignore_ascii_case("per_session") => Refresh::PerSession,
                Some(word) if !word.text.eq_ignore_ascii_case("per_invocation") => {
                    Refresh::Every(self.duration(word, &["per_invocation", "per_session"]))
                }
                _ => Refresh::PerInvocation,
            };
            if self.surroundings.catalog.is_some_and(|it| it.relation_in("public", name.text).is_some()) {
                self.reader.error(
                    name.span,
                    format!("\"{}\" also names a table, so a condition could mean either", name.text),
                );
            }
            let (sql, span) = self.query(&keys, name);
            self.policy.constructs.insert(name.text.to_owned(), Construct { sql, span, refresh });
        }
    }

    pub fn read_assignments(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, format::ASSIGNMENT);
            let role = self.reader.required(&keys, "role", name).and_then(|it| self.reader.word(it));
            let role = role.and_then(|it| self.reader.reference(it, "role", &self.policy.roles));
            let every = keys
                .get("every")
                .and_then(|it| self.reader.word(it))
                .map_or(DEFAULT_INTERVAL, |it| self.duration(it, &[]));
            let except = self.reader.words(keys.get("except"));
            // A misspelt exception would give the role to the very user it was meant to spare.
            for user in except.iter().filter(|_| self.policy.tokens.is_none()) {
                self.reader.reference(*user, "user", &self.policy.users);
            }
            let (sql, span) = self.query(&keys, name);
            let except = except.iter().map(|it| it.text.to_owned()).collect();
            self.policy
                .assignments
                .extend(role.map(|role| (name.text.to_owned(), Assignment { role, sql, span, every, except })));
        }
    }

    fn query(&mut self, keys: &Keys<'_>, owner: Word<'_>) -> (String, Span) {
        let word = self.reader.required(keys, "query", owner).and_then(|it| self.reader.word(it));
        (word.and_then(|it| self.splice(it)).unwrap_or_else(|| "SELECT NULL".to_owned()), word.unwrap_or(owner).span)
    }

    fn duration(&mut self, word: Word<'_>, other_choices: &[&str]) -> Duration {
        parse_duration(word.text).filter(|it| INTERVALS.contains(it)).unwrap_or_else(|| {
            self.reader
                .error(word.span, format!("invalid duration \"{}\"", word.text))
                .help("write one from 100ms to 366d, such as 30s, 5m or 1h")
                .suggest(word.text, other_choices);
            DEFAULT_INTERVAL
        })
    }
}
