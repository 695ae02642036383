//! `tests`: what the admin expects of statements.

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{Expected, Test};
use crate::policy::reader::{Keys, Word, items};
use crate::policy::yaml::Yaml;

impl Loader<'_> {
    pub fn read_test(&mut self, yaml: &Yaml) -> Option<()> {
        let keys = self.reader.keys(yaml, format::TEST);
        let owner = Word { text: "tests", span: yaml.span };
        let [name, user, sql] = ["name", "user", "sql"]
            .map(|key| self.reader.required(&keys, key, owner).and_then(|it| self.reader.word(it)));
        user.and_then(|it| self.reader.reference(it, "user", &self.policy.users));
        let mut settings = std::collections::BTreeMap::new();
        for (setting, value) in self.reader.entries(keys.get("set")) {
            settings.extend(self.reader.text(Some(value)).map(|it| (setting.text.to_ascii_lowercase(), it)));
        }
        let expected = self.expected(&keys, name.unwrap_or(owner))?;
        let [name, user, sql] = [name?, user?, sql?].map(|it| it.text.to_owned());
        self.policy.tests.push(Test { name, user, settings, sql, expected });
        Some(())
    }

    fn row(&mut self, row: &Yaml) -> Vec<Option<String>> {
        let values = items(Some(row));
        for nested in values.iter().filter(|it| it.scalar().is_none() && !it.is_null()) {
            self.reader
                .error(nested.span, "expected one value")
                .help("put an array or JSON in quotes, as psql prints it");
        }
        values.iter().map(|it| it.scalar().map(str::to_owned)).collect()
    }

    fn expected(&mut self, keys: &Keys<'_>, test: Word<'_>) -> Option<Expected> {
        match (keys.get("rows"), keys.get("count"), keys.get("denied")) {
            (Some(rows), None, None) => {
                Some(Expected::Rows(items(Some(&rows.with_plain_numbers())).iter().map(|it| self.row(it)).collect()))
            }
            (None, Some(count), None) => {
                count.with_plain_numbers().scalar().and_then(|it| it.parse().ok()).map(Expected::Count).or_else(|| {
                    self.reader.error(count.span, "\"count\" must be a whole number");
                    None
                })
            }
            (None, None, denied @ Some(_)) => Some(Expected::Denied(self.reader.flag(denied, true))),
            _ => {
                self.reader.error(test.span, "a test needs exactly one of \"rows\", \"count\" and \"denied\"");
                None
            }
        }
    }
}
