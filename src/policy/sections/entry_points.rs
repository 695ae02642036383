//! `entry_points`: an application's forms and jobs, with permissions inferred from their statements.

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{EntryPoint, Grants, TableId, Tier};
use crate::policy::reader::{Entry, Keys, Word};
use crate::policy::rights::Rights;
use crate::policy::source::read_text;
use crate::policy::yaml::Yaml;

impl Loader<'_> {
    pub fn read_entry_points(&mut self, entries: Vec<Entry<'_>>) {
        let names: Vec<Word<'_>> = entries.iter().map(|(name, _)| *name).collect();
        let keys: Vec<Keys<'_>> = entries.iter().map(|(_, yaml)| self.reader.keys(yaml, format::ENTRY_POINT)).collect();
        let includes: Vec<Vec<usize>> = keys
            .iter()
            .map(|keys| self.reader.references(keys.get("includes"), "entry point", &self.policy.entry_points))
            .collect();
        for id in self.reader.dependency_order(&names, "included entry points", &includes) {
            let Some((keys, includes)) = keys.get(id).zip(includes.get(id)) else { continue };
            let mut entry_point = self.entry_point(keys, includes);
            entry_point.opens.insert(id);
            if let Some((_, slot)) =
                self.policy.entry_points.get_index_mut(id).filter(|_| !self.closed_entry_points.contains(&id))
            {
                *slot = entry_point;
            }
        }
    }

    fn entry_point(&mut self, keys: &Keys<'_>, includes: &[usize]) -> EntryPoint {
        let mut own = EntryPoint::default();
        for file in self.reader.words(keys.get("statements")) {
            self.infer(file, &mut own);
        }
        let by_hand = self.table_grants(keys.get("tables"));
        own.tables.extend(&by_hand);
        if self.reader.flag(keys.get("lookups"), false) {
            let written: Vec<TableId> = own
                .tables
                .iter()
                .filter(|(_, level)| **level | Rights::READ != Rights::READ)
                .map(|(table, _)| *table)
                .collect();
            let keys: Vec<_> =
                written.into_iter().filter_map(|table| self.relation(table)).flat_map(|it| &it.foreign_keys).collect();
            for referenced in keys
                .into_iter()
                .filter_map(|key| self.surroundings.catalog?.relation(key.references))
                .collect::<Vec<_>>()
            {
                *own.tables.entry(self.intern(referenced.name.clone())).or_default() |= Rights::READ;
            }
        }
        for (_, other) in includes.iter().filter_map(|id| self.policy.entry_points.get_index(*id)) {
            other.tables.iter().for_each(|(table, level)| *own.tables.entry(*table).or_default() |= *level);
            own.functions.extend(other.functions.clone());
            own.opens.extend(&other.opens);
        }
        own.tables.extend(by_hand);
        if let Some(licence) = keys.get("licence") {
            let keys = self.reader.keys(licence, format::LICENCE);
            [own.view_tier, own.maintain_tier] =
                ["view", "maintain"].map(|key| self.reader.choice(keys.get(key)?, "licence tier", &Tier::NAMES));
        }
        own
    }

    fn infer(&mut self, file: Word<'_>, entry_point: &mut EntryPoint) {
        let path = self.beside_file(file);
        let text = self.surroundings.statement_files.get(&path).cloned().map_or_else(|| read_text(&path), Ok);
        let uses = match text.as_ref().map(|text| (self.surroundings.infer)(text)) {
            Ok(Ok(uses)) => uses,
            Ok(Err(causes)) => {
                for cause in causes {
                    self.reader.error(file.span, format!("in {}: {cause}", file.text));
                }
                return;
            }
            Err(cause) => {
                self.reader.error(file.span, format!("cannot read {}: {cause}", path.display()));
                return;
            }
        };
        self.policy.statement_files.insert(path, text.unwrap_or_default());
        for (table, operation) in uses.tables {
            *entry_point.tables.entry(self.intern(table)).or_default() |= Rights::level_for(operation);
        }
        for (function, writes) in uses.functions {
            *entry_point.functions.entry(function).or_default() |= writes;
        }
    }

    /// The privilege's level caps what the entry point needs.
    pub fn grant_entry_points(&mut self, yaml: Option<&Yaml>, grants: &mut Grants) {
        for (name, level) in self.reader.entries(yaml) {
            let level = self.reader.rights(level);
            let id = self.reader.reference(name, "entry point", &self.policy.entry_points);
            let Some((_, entry_point)) =
                id.filter(|_| level != Rights::NONE).and_then(|id| self.policy.entry_points.get_index(id))
            else {
                continue;
            };
            entry_point
                .tables
                .iter()
                .for_each(|(table, needed)| *grants.tables.entry(*table).or_default() |= *needed & level);
            grants.functions.extend(entry_point.functions_at(level).cloned());
            entry_point.opens.iter().for_each(|id| *grants.entry_points.entry(*id).or_default() |= level);
        }
    }
}
