//! The least privileges that some statements need.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Arc;

use serde::Serialize;

use super::yaml;
use crate::access::{Access, Rules, is_public_function};
use crate::audit::{Outcome, Record, Shadow};
use crate::catalog::{Catalog, QualifiedName, RelationKind, SearchPath};
use crate::policy::{Operation, Policy};
use crate::rewrite::{Request, Rewriter, Style};

#[derive(Default)]
struct Needs {
    tables: BTreeMap<QualifiedName, BTreeSet<Operation>>,
    functions: BTreeSet<QualifiedName>,
}

pub struct Inference {
    access: Access,
    rewriter: Rewriter,
    privileges: BTreeMap<String, Needs>,
    /// What the log names and the database no longer has.
    pub gone: BTreeSet<String>,
    /// Statements that ran in shadow mode, and whose tables Rowgate could not tell.
    pub unread: usize,
}

#[derive(Serialize)]
pub struct Privilege {
    tables: BTreeMap<String, BTreeSet<Operation>>,
    functions: Vec<String>,
}

impl Inference {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let access = Access::unrestricted(Arc::new(Rules::new(Policy::default(), catalog)));
        Self { access, rewriter: Rewriter::default(), privileges: BTreeMap::new(), gone: BTreeSet::new(), unread: 0 }
    }

    /// The error has a line for each statement that could not be read.
    pub fn add_statements(&mut self, privilege: &str, sql: &str) -> Result<(), Vec<String>> {
        let path = SearchPath::new(&self.access.rules.catalog, None);
        let uses = self.rewriter.file_uses(Request::new(&self.access, &path, Style::Wire), sql)?;
        self.add(privilege, uses.tables, uses.functions.into_iter().map(|(name, _)| name));
        Ok(())
    }

    /// Only what ran counts. Each end user gets a privilege.
    pub fn add_record(&mut self, record: Record) {
        if record.outcome == Outcome::Ok {
            let is_not_understood = matches!(&record.subject.shadow, Some(Shadow::Refuse { reason: None, .. }));
            self.unread += usize::from(is_not_understood && record.subject.tables.is_empty());
            let tables = record
                .subject
                .tables
                .into_iter()
                .flat_map(|it| it.operations.into_iter().map(move |op| (it.name.clone(), op)));
            self.add(&format!("needed_by_{}", record.user), tables, record.subject.functions);
        }
    }

    fn add(
        &mut self,
        privilege: &str,
        tables: impl IntoIterator<Item = (QualifiedName, Operation)>,
        functions: impl IntoIterator<Item = QualifiedName>,
    ) {
        let (catalog, needs) = (&self.access.rules.catalog, self.privileges.entry(privilege.to_owned()).or_default());
        for (name, operation) in tables {
            match catalog.relation_named(&name) {
                Some(relation) if relation.is_system() || relation.kind == RelationKind::CompositeType => {}
                Some(_) => drop(needs.tables.entry(name).or_default().insert(operation)),
                None => drop(self.gone.insert(name.to_string())),
            }
        }
        for name in functions {
            match catalog.functions_named(&name.name).find(|it| it.name == name) {
                // An extension's immutable functions need no grant.
                Some(function) if is_public_function(catalog, function) => {}
                Some(_) => drop(needs.functions.insert(name)),
                None => drop(self.gone.insert(name.to_string())),
            }
        }
    }

    fn needed(&self) -> impl Iterator<Item = (&String, &Needs)> {
        self.privileges.iter().filter(|(_, it)| !it.tables.is_empty() || !it.functions.is_empty())
    }

    pub fn privileges(&self) -> BTreeMap<&String, Privilege> {
        let privilege = |needs: &Needs| Privilege {
            tables: needs.tables.iter().map(|(name, operations)| (yaml::dotted(name), operations.clone())).collect(),
            functions: needs.functions.iter().map(yaml::dotted).collect(),
        };
        self.needed().map(|(name, needs)| (name, privilege(needs))).collect()
    }

    pub fn yaml(&self) -> String {
        let mut text =
            "# Protected fields need grants of their own, which are not inferred.\nversion: 1\nprivileges:".to_owned();
        for (name, needs) in self.needed() {
            let _ = write!(text, "\n  {}:", yaml::text(name));
            text.extend((!needs.tables.is_empty()).then_some("\n    tables:"));
            for (table, operations) in &needs.tables {
                let _ = write!(
                    text,
                    "\n      {}: {}",
                    yaml::object(table),
                    yaml::list(operations.iter().map(ToString::to_string))
                );
            }
            if !needs.functions.is_empty() {
                let _ = write!(text, "\n    functions: {}", yaml::list(needs.functions.iter().map(yaml::object)));
            }
        }
        text
    }
}
