//! `privileges`, `duties` and `functions`.

use std::collections::HashMap;

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{Duty, FieldGrant, FieldId, Grants, Privilege, TableId};
use crate::policy::reader::{Entry, Word};
use crate::policy::rights::Rights;
use crate::policy::yaml::{Value, Yaml};

impl Loader<'_> {
    pub fn read_privileges(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, format::PRIVILEGE);
            let functions = self.reader.words(keys.get("functions"));
            let mut grants = Grants {
                tables: self.table_grants(keys.get("tables")),
                fields: self.field_grants(keys.get("fields")),
                functions: functions.into_iter().filter_map(|function| self.function(function)).collect(),
                ..Grants::default()
            };
            self.grant_entry_points(keys.get("entry_points"), &mut grants);
            self.policy.privileges.insert(
                name.text.to_owned(),
                Privilege { grants, names_entry_point: keys.get("entry_points").is_some(), span: name.span },
            );
        }
    }

    pub fn read_functions(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            let mode = self.reader.keys(yaml, format::FUNCTION).get("mode");
            let is_checked =
                mode.and_then(|it| self.reader.choice(it, "mode", &[("checked", true), ("unchecked", false)]));
            if let Some(function) = self.function(name).filter(|_| is_checked == Some(true)) {
                self.policy.checked_functions.insert(function, name.span);
            }
        }
    }

    pub fn read_duties(&mut self, entries: Vec<Entry<'_>>) {
        for (name, yaml) in entries {
            let keys = self.reader.keys(yaml, format::DUTY);
            let process_cycle = self.reader.text(keys.get("process_cycle"));
            let privileges = self.reader.references(keys.get("privileges"), "privilege", &self.policy.privileges);
            self.policy.duties.insert(name.text.to_owned(), Duty { privileges, process_cycle, span: name.span });
        }
    }

    /// In one map, a table's own entry replaces what `schema.*` gives it.
    pub fn table_grants(&mut self, yaml: Option<&Yaml>) -> HashMap<TableId, Rights> {
        let (mut by_schema, mut by_name) = (HashMap::new(), HashMap::new());
        for (name, level) in self.reader.entries(yaml) {
            let rights = self.reader.rights(level);
            for table in self.tables(name) {
                if name.text.ends_with('*') {
                    by_schema.insert(table, rights);
                } else if by_name.insert(table, rights).is_some() {
                    self.reader.error(name.span, format!("duplicate entry for table \"{}\"", self.table_name(table)));
                }
            }
        }
        by_name.extend(by_schema.into_iter().filter(|(table, _)| !by_name.contains_key(table)).collect::<Vec<_>>());
        by_name
    }

    pub fn field_grants(&mut self, yaml: Option<&Yaml>) -> HashMap<FieldId, Vec<FieldGrant>> {
        let mut grants = HashMap::new();
        for (name, value) in self.reader.entries(yaml) {
            let Some((field, grant)) = self.field_grant(name, value) else { continue };
            if grants.insert(field, vec![grant]).is_some() {
                self.reader.error(name.span, format!("duplicate entry for field \"{}\"", name.text));
            }
        }
        grants
    }

    fn field_grant(&mut self, name: Word<'_>, value: &Yaml) -> Option<(FieldId, FieldGrant)> {
        let field = self.field(name);
        if let Some((table, _)) = field {
            self.check_restrictable(table, name.span);
        }
        if !matches!(value.value, Value::Map(_)) {
            let rights = self.reader.rights(value);
            return Some((field?, FieldGrant { rights, condition: None }));
        }
        let keys = self.reader.keys(value, format::FIELD_GRANT);
        let access = self.reader.required(&keys, "access", name)?;
        let rights = self.reader.rights(access);
        let field = field?;
        let condition = match keys.written("where") {
            Some(sql) => Some(self.fragment(field.0, sql, None)?),
            None => None,
        };
        Some((field, FieldGrant { rights, condition }))
    }
}
