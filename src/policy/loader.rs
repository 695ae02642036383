//! Reads the sections of all files, in the order in which they refer to each other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use super::diagnostic::Diagnostic;
use super::format;
use super::model::{Fragment, Policy, Probe, TableId};
use super::reader::{Entry, Keys, Reader, items};
use super::rights::Operation;
use super::source::{Source, Span, digest};
use super::yaml::Yaml;
use crate::catalog::{Catalog, QualifiedName};

/// What a policy is read against.
#[derive(Clone, Copy)]
pub struct Surroundings<'a> {
    /// Without one, the names of tables and columns are taken on trust.
    pub catalog: Option<&'a Catalog>,
    /// Says what an entry point's statements use, or why it cannot.
    pub infer: &'a dyn Fn(&str) -> Result<Uses, Vec<String>>,
    /// SQL files that are not to be read from disk again.
    pub statement_files: &'a BTreeMap<PathBuf, String>,
}

#[derive(Default)]
pub struct Uses {
    pub tables: Vec<(QualifiedName, Operation)>,
    /// Each with whether it may write.
    pub functions: Vec<(QualifiedName, bool)>,
}

pub struct Loader<'a> {
    pub reader: Reader<'a>,
    pub surroundings: Surroundings<'a>,
    pub policy: Policy,
    /// The entry points that a feature has switched off.
    pub closed_entry_points: BTreeSet<usize>,
}

/// What could be read, and the problems. The policy must not be enforced unless there are none.
pub fn read(sources: Vec<Source>, surroundings: Surroundings<'_>) -> (Policy, Vec<Diagnostic>) {
    let reader = Reader::new(&sources);
    let mut loader = Loader { reader, surroundings, policy: Policy::default(), closed_entry_points: BTreeSet::new() };
    let documents: Vec<Yaml> = sources.iter().enumerate().filter_map(|(file, it)| loader.parse(file, it)).collect();
    // With a file missing, most references would dangle and bury the real problem.
    if documents.len() == sources.len() {
        loader.read_documents(&documents);
    }
    let (policy, problems) = (loader.policy, loader.reader.problems);
    (Policy { digest: digest(&sources, &policy.statement_files), sources, ..policy }, problems)
}

impl Loader<'_> {
    fn parse(&mut self, file: usize, source: &Source) -> Option<Yaml> {
        let (span, cause) = match Yaml::parse(file, &source.text) {
            Ok(document) => return Some(document),
            Err(error) => error,
        };
        let problem = self.reader.error(span, format!("invalid YAML: {cause}"));
        if problem.source_line.contains('\t') {
            problem.help("YAML is indented with spaces, and this line has a tab");
        } else if problem.source_line.contains('\u{a0}') {
            problem.help("this line has a no-break space, as text copied from a web page can");
        } else if problem.source_line.contains("where:") || problem.source_line.contains("mask:") {
            problem.help("put the SQL in double quotes");
        }
        None
    }

    fn read_documents(&mut self, documents: &[Yaml]) {
        let files: Vec<Keys<'_>> = documents.iter().map(|document| self.file(document)).collect();
        let [attributes, tables, constructs, functions, entry_points, features, privileges] =
            ["attributes", "tables", "constructs", "functions", "entry_points", "features", "privileges"]
                .map(|name| self.section(&files, name));
        let [duties, segregation, roles, policies, users, groups, assignments] =
            ["duties", "segregation", "roles", "policies", "users", "groups", "assignments"]
                .map(|name| self.section(&files, name));
        let time_zone = self.single(&files, "time_zone");
        let time_zone = self.read_time_zone(time_zone);
        self.read_attributes(attributes);
        if let Some(tokens) = self.single(&files, "tokens") {
            self.read_tokens(tokens);
        }
        self.read_tables(tables);
        self.read_constructs(constructs);
        self.read_functions(functions);
        self.policy.entry_points =
            entry_points.iter().map(|(name, _)| (name.text.to_owned(), Default::default())).collect();
        self.read_features(features, &time_zone);
        self.read_entry_points(entry_points);
        self.read_privileges(privileges);
        self.read_duties(duties);
        self.read_segregation(segregation, &users);
        self.read_roles(roles);
        self.read_row_policies(policies);
        self.read_users(users);
        self.read_groups(groups);
        self.check_users_duties();
        self.read_assignments(assignments);
        for test in files.iter().flat_map(|file| items(file.get("tests"))) {
            self.read_test(test);
        }
        files.iter().filter_map(|file| file.get("silence")).for_each(|it| self.read_silence(it));
    }

    fn file<'y>(&mut self, document: &'y Yaml) -> Keys<'y> {
        let keys = self.reader.keys(document, format::FILE);
        match keys.get("version") {
            Some(version) => {
                self.reader.choice(&version.with_plain_numbers(), "version", &[("1", ())]).unwrap_or_default()
            }
            None => {
                self.reader.error(document.span, "the file has no \"version\"").help("start it with \"version: 1\"");
            }
        }
        keys
    }

    fn section<'y>(&mut self, files: &[Keys<'y>], name: &str) -> Vec<Entry<'y>> {
        self.reader.merged_entries(files.iter().filter_map(|file| file.get(name)))
    }

    fn single<'y>(&mut self, files: &[Keys<'y>], name: &str) -> Option<&'y Yaml> {
        let mut values = files.iter().filter_map(|file| file.get(name));
        let first = values.next();
        for again in values {
            self.reader.error(again.span, format!("duplicate key \"{name}\"")).help("it may stand in one file only");
        }
        first
    }

    /// The admin's expression about a row of `table`, which the checks at load will try.
    pub fn fragment(&mut self, table: TableId, yaml: &Yaml, masked_column: Option<&str>) -> Option<Arc<Fragment>> {
        let word = self.reader.word(yaml)?;
        let sql = self.splice(word)?;
        let table = self.table_name(table);
        Some(self.probe(Fragment { sql, row: table.name.clone(), table }, word.span, masked_column))
    }

    pub fn probe(&mut self, fragment: Fragment, span: Span, masked_column: Option<&str>) -> Arc<Fragment> {
        let fragment = Arc::new(fragment);
        let masked_column = masked_column.map(str::to_owned);
        self.policy.probes.push(Probe { fragment: Arc::clone(&fragment), span, masked_column });
        fragment
    }
}
