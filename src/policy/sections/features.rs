//! `features`: switches for whole parts of an application.

use std::time::SystemTime;

use jiff::civil::Date;
use jiff::tz::TimeZone;

use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::reader::{Entry, Keys, Word};

impl Loader<'_> {
    pub fn read_features(&mut self, entries: Vec<Entry<'_>>, time_zone: &TimeZone) {
        let names: Vec<Word<'_>> = entries.iter().map(|(name, _)| *name).collect();
        let mut is_on: indexmap::IndexMap<String, bool> = names.iter().map(|it| (it.text.to_owned(), false)).collect();
        let keys: Vec<Keys<'_>> = entries.iter().map(|(_, yaml)| self.reader.keys(yaml, format::FEATURE)).collect();
        let needed: Vec<Vec<usize>> = keys
            .iter()
            .map(|keys| {
                ["parent", "requires"]
                    .iter()
                    .flat_map(|key| self.reader.references(keys.get(key), "feature", &is_on))
                    .collect()
            })
            .collect();
        for id in self.reader.dependency_order(&names, "features", &needed) {
            let Some(((name, keys), needed)) = names.get(id).zip(keys.get(id)).zip(needed.get(id)) else { continue };
            let own = [self.reader.flag(keys.get("enabled"), true), !self.has_expired(keys, time_zone)];
            let on = own == [true; 2] && needed.iter().all(|it| is_on.get_index(*it).is_some_and(|(_, on)| *on));
            is_on.insert(name.text.to_owned(), on);
            self.feature_parts(*name, keys, on);
        }
    }

    /// A feature is off from the start of the day on which it expires.
    fn has_expired(&mut self, keys: &Keys<'_>, time_zone: &TimeZone) -> bool {
        let Some(word) = keys.get("expires").and_then(|it| self.reader.word(it)) else { return false };
        let moment =
            word.text.parse::<jiff::Timestamp>().ok().or_else(|| {
                Some(word.text.parse::<Date>().ok()?.to_zoned_datetime(time_zone.clone()).ok()?.timestamp())
            });
        let Some(moment) = moment.and_then(|it| SystemTime::try_from(it).ok()) else {
            self.reader.error(word.span, format!("invalid date \"{}\"", word.text)).help("write it as 2030-01-31");
            return true;
        };
        let has_expired = moment <= SystemTime::now();
        if !has_expired {
            self.policy.next_expiry = Some(self.policy.next_expiry.map_or(moment, |it| it.min(moment)));
        }
        has_expired
    }

    fn feature_parts(&mut self, feature: Word<'_>, keys: &Keys<'_>, is_on: bool) {
        for name in self.reader.words(keys.get("tables")) {
            for table in self.tables(name) {
                self.check_restrictable(table, name.span);
                if let Some((_, rules)) = self.policy.tables.get_index_mut(table).filter(|_| !is_on) {
                    rules.closed_by = Some(feature.text.to_owned());
                }
            }
        }
        for name in self.reader.words(keys.get("fields")) {
            let Some((table, column)) = self.field(name) else { continue };
            self.check_restrictable(table, name.span);
            if let Some((_, rules)) = self.policy.tables.get_index_mut(table).filter(|_| !is_on) {
                rules.closed_fields.insert(column);
            }
        }
        let entry_points = self.reader.references(keys.get("entry_points"), "entry point", &self.policy.entry_points);
        self.closed_entry_points.extend(entry_points.into_iter().filter(|_| !is_on));
    }
}
