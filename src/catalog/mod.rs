//! A snapshot of the database's relations, types, functions and operators, and look-ups in it.

mod follower;
mod load;
mod model;
pub mod oids;
mod search_path;
mod view_text;

use std::collections::HashMap;
use std::sync::Arc;

pub use follower::Follower;
pub use load::CatalogError;
pub use model::*;
pub use search_path::SearchPath;
pub use view_text::typed_constant;

#[derive(Debug)]
pub struct Catalog {
    pub snapshot: Snapshot,
    relations: Index,
    types: Index,
    functions: Index,
    operators: Index,
    children: HashMap<Oid, Vec<Oid>>,
}

/// Positions in one of the snapshot's lists.
#[derive(Debug, Default)]
struct Index {
    by_oid: HashMap<Oid, usize>,
    by_name: HashMap<String, Vec<usize>>,
}

impl Index {
    fn new<'a>(entries: impl Iterator<Item = (Oid, &'a QualifiedName)>) -> Self {
        let mut index = Self::default();
        for (position, (oid, name)) in entries.enumerate() {
            index.by_oid.insert(oid, position);
            index.by_name.entry(name.name.clone()).or_default().push(position);
        }
        index
    }

    fn get<'a, T>(&self, list: &'a [Arc<T>], oid: Oid) -> Option<&'a T> {
        list.get(*self.by_oid.get(&oid)?).map(Arc::as_ref)
    }

    fn named<'a, T>(&'a self, list: &'a [Arc<T>], name: &str) -> impl Iterator<Item = &'a T> + Clone + use<'a, T> {
        self.by_name.get(name).into_iter().flatten().filter_map(|position| list.get(*position)).map(Arc::as_ref)
    }
}

impl Catalog {
    fn new(snapshot: Snapshot) -> Self {
        let mut children: HashMap<Oid, Vec<Oid>> = HashMap::new();
        for relation in &snapshot.relations {
            for parent in &relation.parents {
                children.entry(*parent).or_default().push(relation.oid);
            }
        }
        Self {
            relations: Index::new(snapshot.relations.iter().map(|it| (it.oid, &it.name))),
            types: Index::new(snapshot.types.iter().map(|it| (it.oid, &it.name))),
            functions: Index::new(snapshot.functions.iter().map(|it| (it.oid, &it.name))),
            operators: Index::new(snapshot.operators.iter().map(|it| (it.function, &it.name))),
            children,
            snapshot,
        }
    }

    pub fn relations(&self) -> impl Iterator<Item = &Relation> + Clone {
        self.snapshot.relations.iter().map(Arc::as_ref)
    }

    /// Whether a definition is missing because someone holds a lock.
    pub fn awaits_lock(&self) -> bool {
        self.relations().any(|it| it.unread == Some(Unread::Locked))
            || self.snapshot.functions.iter().any(|it| it.lacks_definition())
    }

    pub fn relation(&self, oid: Oid) -> Option<&Relation> {
        self.relations.get(&self.snapshot.relations, oid)
    }

    pub fn relation_in(&self, schema: &str, name: &str) -> Option<&Relation> {
        self.relations_named(name).find(|it| it.name.schema == schema)
    }

    /// In every schema.
    pub fn relations_named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Relation> + use<'a> {
        self.relations.named(&self.snapshot.relations, name)
    }

    pub fn relation_named(&self, name: &QualifiedName) -> Option<&Relation> {
        self.relation_in(&name.schema, &name.name)
    }

    /// The relation itself, then its parents and theirs.
    pub fn lineage<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        self.reachable(relation, |it| &it.parents)
    }

    /// The relation itself, then its partitions and children at any depth.
    pub fn family<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        self.reachable(relation, |it| self.children.get(&it.oid).map_or(&[], Vec::as_slice))
    }

    /// The relation itself, then all that it reads through views.
    pub fn sources<'a>(&'a self, relation: &'a Relation) -> Vec<&'a Relation> {
        self.reachable(relation, |it| it.view.as_ref().map_or(&[], |view| &view.reads))
    }

    fn reachable<'a>(&'a self, start: &'a Relation, next: impl Fn(&'a Relation) -> &'a [Oid]) -> Vec<&'a Relation> {
        let mut found = vec![start];
        let mut seen = std::collections::HashSet::from([start.oid]);
        let mut position = 0;
        while let Some(relation) = found.get(position) {
            let new = next(relation).iter().filter(|oid| seen.insert(**oid));
            found.extend(new.filter_map(|oid| self.relation(*oid)));
            position += 1;
        }
        found
    }

    pub fn function(&self, oid: Oid) -> Option<&Function> {
        self.functions.get(&self.snapshot.functions, oid)
    }

    /// Overloads in every schema.
    pub fn functions_named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Function> + Clone + use<'a> {
        self.functions.named(&self.snapshot.functions, name)
    }

    /// Overloads in every schema.
    pub fn operators_named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Operator> + Clone + use<'a> {
        self.operators.named(&self.snapshot.operators, name)
    }

    pub fn type_of(&self, oid: Oid) -> Option<&Type> {
        self.types.get(&self.snapshot.types, oid)
    }

    pub fn type_in(&self, schema: &str, name: &str) -> Option<&Type> {
        self.types.named(&self.snapshot.types, name).find(|it| it.name.schema == schema)
    }

    pub fn type_kind(&self, oid: Oid) -> Option<TypeKind> {
        self.type_of(oid).map(|it| it.kind)
    }

    /// Looks through domains.
    pub fn base_type(&self, oid: Oid) -> Oid {
        let inner = |oid: &Oid| self.type_of(*oid).filter(|it| it.kind == TypeKind::Domain).map(|it| it.inner);
        // The bound only matters for a snapshot file that was edited into a cycle.
        std::iter::successors(Some(oid), inner).take(100).last().unwrap_or(oid)
    }

    pub fn element_type(&self, array: Oid) -> Option<Oid> {
        self.type_of(self.base_type(array)).filter(|it| it.kind == TypeKind::Array).map(|it| it.inner)
    }

    pub fn type_collation(&self, oid: Oid) -> Option<&Collation> {
        self.type_of(oid)?.collation.as_ref()
    }

    pub fn array_type(&self, element: Oid) -> Option<Oid> {
        self.type_of(element).map(|it| it.array).filter(|oid| *oid != 0)
    }

    /// The fields of a composite type.
    pub fn composite(&self, oid: Oid) -> Option<&Relation> {
        self.relation(self.type_of(self.base_type(oid)).filter(|it| it.kind == TypeKind::Composite)?.inner)
    }

    pub fn has_implicit_cast(&self, from: Oid, to: Oid) -> bool {
        self.snapshot.implicit_casts.contains(&(from, to))
    }

    /// Whether values of the type can be compared and grouped. `json` cannot.
    pub fn has_equality(&self, oid: Oid) -> bool {
        let scalar = self.base_type(self.element_type(oid).unwrap_or(oid));
        self.type_of(scalar).is_some_and(|it| it.has_equality)
    }
}
