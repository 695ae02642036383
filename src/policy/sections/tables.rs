//! `tables`: protected fields, companies, and the operations that need a grant.

use std::collections::HashSet;

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{Protection, TableId};
use crate::policy::reader::{Entry, Word};
use crate::policy::yaml::{Value, Yaml};

impl Loader<'_> {
    pub fn read_tables(&mut self, entries: Vec<Entry<'_>>) {
        let mut seen = HashSet::new();
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, format::TABLE);
            let Some(table) = self.table(name) else { continue };
            if !seen.insert(table) {
                self.reader.error(name.span, format!("duplicate entry for table \"{}\"", self.table_name(table)));
            }
            let checked = keys.get("checked").map(|checked| self.reader.operations(checked));
            if let Some((checked, (_, rules))) = checked.zip(self.policy.tables.get_index_mut(table)) {
                rules.unchecked = checked.others();
            }
            if ["fields", "company", "valid_time"].iter().any(|key| keys.get(key).is_some()) {
                self.check_restrictable(table, name.span);
            }
            let company =
                keys.written("company").and_then(|it| self.reader.word(it)).and_then(|it| self.column(table, it));
            let periods = keys.written("valid_time").and_then(|it| self.periods(table, name, it));
            if let Some((_, rules)) = self.policy.tables.get_index_mut(table) {
                (rules.company, rules.periods) = (company, periods);
            }
            for (field, mode) in self.reader.entries(keys.get("fields")) {
                self.protect(table, field, mode);
            }
        }
    }

    fn protect(&mut self, table: TableId, field: Word<'_>, mode: &Yaml) -> Option<()> {
        let column = self.column(table, field);
        let protection = if matches!(mode.value, Value::Map(_)) {
            let keys = self.reader.keys(mode, format::MASK);
            let mask = self.reader.required(&keys, "mask", field)?;
            Protection::Mask(self.fragment(table, mask, Some(column.as_ref()?))?)
        } else if let Some(word) =
            mode.scalar().filter(|it| !["trim", "omit"].iter().any(|known| it.trim().eq_ignore_ascii_case(known)))
        {
            let problem = if word == "mask" {
                "a mask needs an expression".to_owned()
            } else {
                format!("unknown mode \"{word}\"")
            };
            self.reader
                .error(mode.span, problem)
                .help("use trim, omit or { mask: \"left(name, 1)\" }")
                .suggest(word, ["trim", "omit"]);
            return None;
        } else {
            self.reader.choice(mode, "mode", &[("trim", &Protection::Trim), ("omit", &Protection::Omit)])?.clone()
        };
        if self.policy.tables.get_index_mut(table)?.1.protected.insert(column?, protection).is_some() {
            self.reader.error(field.span, format!("duplicate entry for field \"{}\"", field.text));
        }
        Some(())
    }
}
