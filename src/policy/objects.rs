//! Matches the names in a policy to the database's tables, columns and functions.

use super::loader::Loader;
use super::model::{FieldId, TableId};
use super::reader::Word;
use super::source::Span;
use crate::catalog::{QualifiedName, Relation, RelationKind};
use crate::names::{NamePart, split_names};

impl<'a> Loader<'a> {
    pub fn table(&mut self, name: Word<'_>) -> Option<TableId> {
        let parts = self.parts(name)?;
        self.table_at(name, &parts)
    }

    /// One table, or all tables and views of a schema for `schema.*`.
    pub fn tables(&mut self, name: Word<'_>) -> Vec<TableId> {
        let Some(parts) = self.parts(name) else { return Vec::new() };
        let schema = match parts.as_slice() {
            [schema, star] if star.text == "*" && !star.quoted => schema,
            _ => return self.table_at(name, &parts).into_iter().collect(),
        };
        let Some(catalog) = self.surroundings.catalog else { return Vec::new() };
        let schemas = &catalog.snapshot.schemas;
        let found = only(schemas.iter().filter(|it| **it == schema.text))
            .or_else(|| only(schemas.iter().filter(|it| fits(schema, it))));
        let Some(found) = found else {
            self.reader.error(name.span, format!("unknown schema \"{}\"", schema.text)).suggest(&schema.text, schemas);
            return Vec::new();
        };
        let is_table = |it: &&Relation| !matches!(it.kind, RelationKind::Sequence | RelationKind::CompositeType);
        // Partitions and children follow their parent, which may be in a schema that is not granted.
        let tables = catalog.relations().filter(|it| it.name.schema == *found && it.parents.is_empty());
        tables.filter(is_table).map(|it| self.intern(it.name.clone())).collect()
    }

    pub fn field(&mut self, name: Word<'_>) -> Option<FieldId> {
        let parts = self.parts(name)?;
        let Some((column, table)) = parts.split_last().filter(|(_, table)| !table.is_empty()) else {
            self.reader.error(name.span, format!("\"{}\" is not a field", name.text)).help("write it as table.column");
            return None;
        };
        let table = self.table_at(name, table)?;
        Some((table, self.column_at(table, name, column)?))
    }

    pub fn column(&mut self, table: TableId, name: Word<'_>) -> Option<String> {
        let part = match split_names(name.text, '.').as_deref() {
            Some([part]) => part.clone(),
            _ => NamePart { text: name.text.to_owned(), quoted: false },
        };
        self.column_at(table, name, &part)
    }

    /// A grant covers every overload of the name.
    pub fn function(&mut self, name: Word<'_>) -> Option<QualifiedName> {
        let parts = self.parts(name)?;
        let functions = self.surroundings.catalog.map(|catalog| catalog.snapshot.functions.iter().map(|it| &it.name));
        let written = self.written_name(name, &parts, "function")?;
        let exists =
            self.surroundings.catalog.is_some_and(|it| it.functions_named(&written.name).any(|it| it.name == written));
        if exists { Some(written) } else { self.find(name, &parts, written, "function", functions) }
    }

    pub fn table_name(&self, table: TableId) -> QualifiedName {
        self.policy.table_name(table).clone()
    }

    pub fn relation(&self, table: TableId) -> Option<&'a Relation> {
        self.surroundings.catalog?.relation_named(self.policy.tables.get_index(table)?.0)
    }

    /// A rule on a child alone could be read around, through the parent.
    pub fn check_restrictable(&mut self, table: TableId, span: Span) {
        let Some((catalog, relation)) = self.surroundings.catalog.zip(self.relation(table)) else { return };
        if relation.is_system() || relation.kind == RelationKind::Sequence {
            self.reader.error(span, format!("{} cannot be restricted", relation.describe()));
        } else if let Some(root) = catalog.lineage(relation).into_iter().skip(1).last() {
            self.reader
                .error(
                    span,
                    format!(
                        "\"{}\" is a partition or child of \"{}\" and cannot be restricted alone",
                        relation.name, root.name
                    ),
                )
                .help(format!("put the rule on \"{}\"", root.name));
        }
    }

    fn parts(&mut self, name: Word<'_>) -> Option<Vec<NamePart>> {
        let parts = split_names(name.text, '.');
        if parts.is_none() {
            self.reader.error(name.span, format!("invalid name \"{}\"", name.text));
        }
        parts
    }

    fn table_at(&mut self, name: Word<'_>, parts: &[NamePart]) -> Option<TableId> {
        let is_table = |it: &&Relation| it.kind != RelationKind::CompositeType;
        let mut table = self.written_name(name, parts, "table")?;
        if self.surroundings.catalog.and_then(|catalog| catalog.relation_named(&table)).filter(is_table).is_none() {
            let tables = self.surroundings.catalog.map(|it| it.relations().filter(is_table).map(|it| &it.name));
            table = self.find(name, parts, table, "table", tables)?;
        }
        Some(self.intern(table))
    }

    fn written_name(&mut self, name: Word<'_>, parts: &[NamePart], what: &str) -> Option<QualifiedName> {
        match parts {
            [object] => Some(QualifiedName::new("public", &object.text)),
            [schema, object] => Some(QualifiedName::new(&schema.text, &object.text)),
            _ => {
                self.reader
                    .error(name.span, format!("invalid {what} name \"{}\"", name.text))
                    .help("write name or schema.name, with double quotes around a part that has a dot");
                None
            }
        }
    }

    /// The one object that fits when case is ignored. Without a catalog, the name as written.
    fn find<'c>(
        &mut self,
        name: Word<'_>,
        parts: &[NamePart],
        written: QualifiedName,
        what: &str,
        objects: Option<impl Iterator<Item = &'c QualifiedName> + Clone>,
    ) -> Option<QualifiedName> {
        let Some(objects) = objects else { return Some(written) };
        let mut fitting: Vec<&QualifiedName> = objects
            .clone()
            .filter(|it| match parts {
                [schema, object] => fits(schema, &it.schema) && fits(object, &it.name),
                _ => it.schema == "public" && parts.iter().all(|object| fits(object, &it.name)),
            })
            .collect();
        fitting.sort();
        fitting.dedup();
        match fitting.as_slice() {
            [found] => return Some((*found).clone()),
            [] => {
                let problem = self.reader.error(name.span, format!("unknown {what} \"{written}\""));
                if let Some(elsewhere) = objects.clone().find(|it| it.name == written.name) {
                    problem.help(format!("did you mean \"{elsewhere}\"?"));
                } else {
                    problem.suggest(&written.to_string(), objects.map(ToString::to_string));
                }
            }
            [first, second, ..] => {
                self.reader
                    .error(name.span, format!("\"{written}\" fits both \"{first}\" and \"{second}\""))
                    .help("write it in its exact case");
            }
        }
        None
    }

    fn column_at(&mut self, table: TableId, name: Word<'_>, part: &NamePart) -> Option<String> {
        let Some(relation) = self.relation(table) else { return Some(part.text.clone()) };
        let found =
            relation.column(&part.text).or_else(|| only(relation.columns.iter().filter(|it| fits(part, &it.name))));
        if found.is_none() {
            self.reader
                .error(name.span, format!("{} has no column \"{}\"", relation.describe(), part.text))
                .suggest(&part.text, relation.columns.iter().map(|it| &it.name));
        }
        found.map(|column| column.name.clone())
    }

    pub fn intern(&mut self, name: QualifiedName) -> TableId {
        let entry = self.policy.tables.entry(name);
        let id = entry.index();
        entry.or_default();
        id
    }
}

fn fits(part: &NamePart, name: &str) -> bool {
    part.text == name || !part.quoted && part.text.to_lowercase() == name.to_lowercase()
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}
