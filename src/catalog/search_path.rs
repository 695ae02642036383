//! The schemas in which unqualified names are looked up.

use std::sync::LazyLock;

use super::Catalog;
use crate::names::{NamePart, split_names};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct SearchPath(Vec<String>);

impl SearchPath {
    /// `setting` is the value of `search_path`, or None for the upstream account's default.
    pub fn new(catalog: &Catalog, setting: Option<&str>) -> Self {
        let snapshot = &catalog.snapshot;
        let listed = split_names(setting.unwrap_or(&snapshot.search_path), ',').unwrap_or_default();
        let mut schemas: Vec<String> = Vec::new();
        for name in listed.into_iter().map(NamePart::folded) {
            let name = if name == "$user" { snapshot.account.clone() } else { name };
            if snapshot.schemas.contains(&name) && !schemas.contains(&name) {
                schemas.push(name);
            }
        }
        if !schemas.iter().any(|schema| schema == "pg_catalog") {
            schemas.insert(0, "pg_catalog".to_owned());
        }
        Self(schemas)
    }

    /// For a policy's text, which means the same whatever any client or account sets.
    pub fn for_policies() -> &'static Self {
        static PATH: LazyLock<SearchPath> =
            LazyLock::new(|| SearchPath(vec!["pg_catalog".to_owned(), "public".to_owned()]));
        &PATH
    }

    /// For SQL that the server printed into the snapshot.
    pub fn for_views() -> &'static Self {
        static PATH: LazyLock<SearchPath> = LazyLock::new(|| SearchPath(vec!["pg_catalog".to_owned()]));
        &PATH
    }

    pub fn starts_with_builtins(&self) -> bool {
        self.0.first().is_some_and(|schema| schema == "pg_catalog")
    }

    /// Names that a policy finds are found the same here.
    pub fn is_usual(&self) -> bool {
        self.0.starts_with(&Self::for_policies().0)
    }

    /// The schemas to try for a name, in order: its own if it has one.
    pub fn schemas<'a>(&'a self, qualifier: Option<&'a str>) -> impl Iterator<Item = &'a str> + Clone {
        let path = if qualifier.is_some() { &[] } else { self.0.as_slice() };
        qualifier.into_iter().chain(path.iter().map(String::as_str))
    }
}
