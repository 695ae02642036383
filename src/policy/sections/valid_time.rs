//! `time_zone`, and `valid_time` on tables and on roles.

use jiff::tz::TimeZone;

use crate::catalog::oids;
use crate::names::{quote_name, quote_text};
use crate::policy::format;
use crate::policy::loader::Loader;
use crate::policy::model::{Fragment, Periods, Role, TableId};
use crate::policy::reader::Word;
use crate::policy::yaml::Yaml;

impl Loader<'_> {
    pub fn read_time_zone(&mut self, yaml: Option<&Yaml>) -> TimeZone {
        "UTC".clone_into(&mut self.policy.time_zone);
        let Some(name) = yaml.and_then(|it| self.reader.word(it)) else { return TimeZone::UTC };
        name.text.clone_into(&mut self.policy.time_zone);
        TimeZone::get(name.text).unwrap_or_else(|_| {
            let known = jiff::tz::db().available().map(|it| it.as_str().to_owned());
            self.reader
                .error(name.span, format!("unknown time zone \"{}\"", name.text))
                .help("use a name such as Europe/Oslo")
                .suggest(name.text, known);
            TimeZone::UTC
        })
    }

    pub fn periods(&mut self, table: TableId, name: Word<'_>, yaml: &Yaml) -> Option<Periods> {
        let keys = self.reader.keys(yaml, format::VALID_TIME);
        let key = self.reader.words(keys.get("key")).into_iter().filter_map(|it| self.column(table, it)).collect();
        let [from, to] = ["from", "to"].map(|key| {
            let column = self.reader.required(&keys, key, Word { text: "valid_time", ..name })?;
            self.bound(table, column)
        });
        let ((start, from_now), (end, to_now)) = (from?, to?);
        let (from, to) = (quote_name(&start), quote_name(&end));
        let is_not_past = format!("({to} IS NULL OR {to} > {to_now})");
        let conditions = [
            format!("{to} <= {to_now}"),
            format!("{is_not_past} AND ({from} IS NULL OR {from} <= {from_now})"),
            format!("{is_not_past} AND {from} > {from_now}"),
        ];
        let table = self.table_name(table);
        let conditions = conditions
            .map(|sql| self.probe(Fragment { sql, row: table.name.clone(), table: table.clone() }, yaml.span, None));
        Some(Periods { conditions, from: start, to: end, key, span: yaml.span })
    }

    /// The column, and the present moment in its type.
    fn bound(&mut self, table: TableId, yaml: &Yaml) -> Option<(String, String)> {
        let word = self.reader.word(yaml)?;
        let column = self.column(table, word)?;
        let type_oid = self
            .surroundings
            .catalog
            .zip(self.relation(table))
            .and_then(|(catalog, it)| Some(catalog.base_type(it.column(&column)?.type_oid)));
        let local = format!("pg_catalog.timezone({}::text, pg_catalog.now())", quote_text(&self.policy.time_zone));
        let now = match type_oid {
            Some(oids::DATE) => format!("{local}::date"),
            Some(oids::TIMESTAMP) => local,
            Some(oids::TIMESTAMPTZ) | None => "pg_catalog.now()".to_owned(),
            Some(_) => {
                self.reader.error(word.span, format!("column \"{column}\" is not a date or a timestamp"));
                return None;
            }
        };
        Some((column, now))
    }

    /// Each period that the role names gets its level for all that the role gives.
    pub fn limit_periods(&mut self, yaml: Option<&Yaml>, role: &mut Role) {
        let Some(yaml) = yaml else { return };
        let keys = self.reader.keys(yaml, format::PERIODS);
        let levels = ["past", "current", "future"].map(|period| keys.written(period).map(|it| self.reader.rights(it)));
        for limits in
            role.grants.dated.values_mut().flatten().map(|(_, limits)| limits).chain([&mut role.period_limits])
        {
            limits.iter_mut().zip(levels).for_each(|(limit, level)| *limit = level.unwrap_or(*limit));
        }
    }
}
