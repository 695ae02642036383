//! A commented first policy for a schema. It guesses from names and foreign keys, and says where it does.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Write;

use super::yaml;
use crate::catalog::{Catalog, Column, ForeignKey, Oid, Relation, RelationKind, oids};
use crate::names::quote_name;

const USER_COLUMNS: [&str; 8] =
    ["owner", "owner_name", "owned_by", "created_by", "author", "assignee", "user_name", "username"];
const TENANT_WORDS: [&str; 10] =
    ["tenant", "org", "organization", "organisation", "workspace", "company", "account", "team", "customer", "user"];
/// Each matches whole words of a column's name.
const SECRET: &str = "password passwd pwd secret token api_key private_key ssn social_security tax_id national_id \
    passport iban bank_account card_number credit_card cvv";
const PRIVATE: &str = "salary wage income credit_limit margin cost birth birthday birthdate dob phone mobile diagnosis";

/// A primary table with its condition, and the attribute and type that the condition needs.
struct Root<'a> {
    table: &'a Relation,
    condition: String,
    attribute: Option<(String, &'a str)>,
    /// Higher for a better guess.
    rank: u8,
}

pub fn starter_policy(catalog: &Catalog) -> String {
    let relations = super::relations(catalog, &[]);
    let tables: Vec<&Relation> = relations.iter().copied().filter(|it| it.view.is_none()).collect();
    let (mut attributes, mut placed, mut policies) = (Vec::<(String, &str)>::new(), HashSet::new(), String::new());
    for root in roots(&tables) {
        if (root.rank == 0 && !policies.is_empty()) || !placed.insert(root.table.oid) {
            continue;
        }
        let _ = write!(
            policies,
            "  {}:\n    applies_to: {{ role: member }}\n    primary_table: {}\n    where: {}\n",
            yaml::text(&format!("own_{}", root.table.name)),
            yaml::object(&root.table.name),
            yaml::text(&root.condition)
        );
        policies += &Tree::under(root.table, &tables, &mut placed).yaml(4);
        attributes.extend(root.attribute.filter(|(name, _)| attributes.iter().all(|(known, _)| known != name)));
    }
    let (fields, protected) = protected_fields(&tables);
    let grant = |relation: &&Relation| {
        let is_placed = |it: &&Relation| placed.contains(&it.oid);
        let (level, note) = match relation.kind {
            RelationKind::MaterializedView => ("none", "  # holds unfiltered rows; give it a policy first"),
            RelationKind::View if catalog.sources(relation).iter().any(is_placed) => ("read", ""),
            _ if is_placed(relation) => ("delete", ""),
            _ => ("none", "  # no policy limits its rows; use read if everyone may see them all"),
        };
        format!("      {}: {level}{note}\n", yaml::object(&relation.name))
    };
    let schemas: BTreeSet<&String> =
        relations.iter().map(|it| &it.name.schema).filter(|it| catalog.snapshot.schemas.contains(it)).collect();
    let everything = schemas.iter().map(|it| format!("      {}: read\n", yaml::text(&format!("{}.*", yaml::part(it)))));
    let filled = [
        attributes.iter().map(|(name, type_sql)| format!("  {name}: {}\n", yaml::text(type_sql))).collect(),
        fields,
        relations.iter().map(grant).collect(),
        everything.collect(),
        protected.iter().map(|it| format!("      {it}: read\n")).collect(),
        policies,
        yaml::list(attributes.iter().map(|(name, _)| name.clone())) + "\n",
    ];
    let pieces = include_str!("starter.txt").split("@@\n");
    pieces.zip(filled.into_iter().chain([String::new()])).map(|(text, filled)| text.to_owned() + &filled).collect()
}

/// The best guesses first, and among them those with the most tables under them.
fn roots<'a>(tables: &[&'a Relation]) -> Vec<Root<'a>> {
    let mut roots: Vec<Root<'a>> = tables.iter().filter_map(|it| root(it, tables)).collect();
    let size = |root: &Root<'_>| {
        let mut placed = HashSet::from([root.table.oid]);
        Tree::under(root.table, tables, &mut placed);
        placed.len()
    };
    roots.sort_by_cached_key(|it| std::cmp::Reverse((it.rank, size(it))));
    roots
}

fn root<'a>(table: &'a Relation, tables: &[&Relation]) -> Option<Root<'a>> {
    let named = |is_wanted: &dyn Fn(&str) -> bool| table.columns.iter().find(|it| is_wanted(&snake_case(&it.name)));
    let by_attribute = |column: &'a Column, name: String, rank| Root {
        table,
        condition: format!("{} = :{name}", sql_name(&column.name)),
        attribute: Some((name, &column.type_sql)),
        rank,
    };
    let name = snake_case(&table.name.name);
    let singular =
        name.strip_suffix("ies").map_or_else(|| name.trim_end_matches('s').to_owned(), |it| format!("{it}y"));
    let key = table.column(table.primary_key.first().filter(|_| table.primary_key.len() == 1).map_or("", |it| it));
    let is_referenced = tables.iter().flat_map(|it| &it.foreign_keys).any(|it| it.references == table.oid);
    let (tenants, others) = TENANT_WORDS.split_at(6);
    if let Some(key) = key.filter(|_| is_referenced && tenants.contains(&singular.as_str())) {
        Some(by_attribute(key, format!("{singular}_id"), 4))
    } else if let Some(column) = named(&|it| it.strip_suffix("_id").is_some_and(|it| tenants.contains(&it))) {
        Some(by_attribute(column, snake_case(&column.name), 3))
    } else if let Some(column) =
        named(&|it| USER_COLUMNS.contains(&it)).filter(|it| matches!(it.type_oid, oids::TEXT | oids::VARCHAR))
    {
        Some(Root { table, condition: format!("{} = :user", sql_name(&column.name)), attribute: None, rank: 2 })
    } else if others.contains(&singular.as_str()) {
        Some(by_attribute(key.filter(|_| is_referenced)?, format!("{singular}_id"), 1))
    } else {
        Some(by_attribute(key.filter(|_| is_referenced)?, "own_id".to_owned(), 0))
    }
}

/// Plain where that is sure to mean the same.
fn sql_name(name: &str) -> String {
    let is_plain = name == "id" || USER_COLUMNS.contains(&name) || name.ends_with("_id") && snake_case(name) == name;
    if is_plain && !name.starts_with(|it: char| it.is_ascii_digit()) { name.to_owned() } else { quote_name(name) }
}

fn snake_case(name: &str) -> String {
    let (mut words, mut previous) = (String::new(), ' ');
    for character in name.chars() {
        words.extend((character.is_ascii_uppercase() && previous.is_ascii_lowercase()).then_some('_'));
        words.push(if character.is_ascii_alphanumeric() { character.to_ascii_lowercase() } else { '_' });
        previous = character;
    }
    words
}

/// Each table with its key to the parent, which is named by its OID.
struct Tree<'a> {
    root: Oid,
    nodes: Vec<(&'a Relation, &'a ForeignKey)>,
}

impl<'a> Tree<'a> {
    /// YAML nests only so far, and so does a useful policy.
    const DEEPEST: usize = 8;

    /// Level by level, so that each table hangs by its shortest chain.
    fn under(root: &Relation, tables: &[&'a Relation], placed: &mut HashSet<Oid>) -> Self {
        let (mut tree, mut level) = (Self { root: root.oid, nodes: Vec::new() }, HashSet::from([root.oid]));
        for _ in 0..Self::DEEPEST {
            let child = |table: &&'a Relation| {
                Some((*table, table.foreign_keys.iter().find(|it| level.contains(&it.references))?))
            };
            let children: Vec<_> = tables.iter().filter_map(child).filter(|(it, _)| placed.insert(it.oid)).collect();
            level = children.iter().map(|(it, _)| it.oid).collect();
            tree.nodes.extend(children);
            if level.is_empty() {
                break;
            }
        }
        tree
    }

    fn yaml(&self, indent: usize) -> String {
        self.children(self.root, &" ".repeat(indent))
    }

    fn children(&self, parent: Oid, margin: &str) -> String {
        let mut text = String::new();
        for (table, key) in self.nodes.iter().filter(|(_, key)| key.references == parent) {
            let column = |name: &String| yaml::text(&yaml::part(name));
            let pairs = key
                .columns
                .iter()
                .zip(&key.referenced_columns)
                .map(|(own, theirs)| format!("{}: {}", column(own), column(theirs)));
            let (name, join) = (yaml::object(&table.name), pairs.collect::<Vec<_>>().join(", "));
            let below = self.children(table.oid, &format!("{margin}    "));
            let _ = write!(text, "{margin}  {name}:\n{margin}    join: {{ {join} }}\n{below}");
        }
        if text.is_empty() { text } else { format!("{margin}constrained:\n{text}") }
    }
}

/// The entries of `tables`, and each field's name.
fn protected_fields(tables: &[&Relation]) -> (String, Vec<String>) {
    let (mut text, mut names) = (String::new(), Vec::new());
    for table in tables {
        let is_key = |name: &String| {
            table.primary_key.contains(name) || table.foreign_keys.iter().any(|it| it.columns.contains(name))
        };
        let found: Vec<_> =
            table.columns.iter().filter(|it| !is_key(&it.name)).filter_map(|it| Some((it, protection(it)?))).collect();
        if !found.is_empty() {
            let _ = writeln!(text, "  {}:\n    fields:", yaml::object(&table.name));
        }
        for (column, mode) in found {
            let _ = writeln!(text, "      {}: {mode}", yaml::text(&yaml::part(&column.name)));
            names.push(yaml::text(&format!("{}.{}", yaml::dotted(&table.name), yaml::part(&column.name))));
        }
    }
    (text, names)
}

fn protection(column: &Column) -> Option<String> {
    let name = format!("_{}_", snake_case(&column.name));
    let mentions = |words: &str| words.split_whitespace().any(|word| name.contains(&format!("_{word}_")));
    if mentions(SECRET) {
        Some("omit".to_owned())
    } else if mentions("email") && matches!(column.type_oid, oids::TEXT | oids::VARCHAR) {
        let mask = format!(
            "regexp_replace({}, '^[^@]+', '***')",
            if column.name == "email" { "email".to_owned() } else { quote_name(&column.name) }
        );
        Some(format!("{{ mask: {} }}", yaml::text(&mask)))
    } else {
        mentions(PRIVATE).then(|| "trim".to_owned())
    }
}
