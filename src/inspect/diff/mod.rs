//! Who gains or loses what between two policies, down to the number of real rows.

mod counting;

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use indexmap::IndexSet;
use serde::Serialize;
use tokio_postgres::Client;

use super::effective::{self, Extent, Field, Table};
use super::{InspectError, condition, role_access, user_access};
use crate::access::{Access, Identity, Predicate, Requested, Rules};
use crate::catalog::{Relation, RelationKind};
use crate::policy::{ActAs, KeySource, Operation, Policy, Protection, Rights};
use crate::rewrite::Rewriter;

#[derive(Default, Serialize)]
pub struct Diff {
    pub users: Vec<Changes>,
    /// As someone who held only that role would have it. A role has no rows of its own to count.
    pub roles: Vec<Changes>,
    /// Whose tokens are accepted, and what their groups give.
    pub tokens: Option<Changes>,
}

impl Diff {
    pub fn is_empty(&self) -> bool {
        self.users.is_empty() && self.roles.is_empty() && self.tokens.is_none()
    }
}

#[derive(Serialize)]
pub struct Changes {
    pub name: String,
    /// Functions, powers and ways to log in.
    pub gains: Vec<String>,
    pub loses: Vec<String>,
    pub tables: Vec<TableChange>,
}

#[derive(Clone, Serialize)]
pub struct TableChange {
    pub table: String,
    /// Only its net change under `select` is counted.
    pub is_view: bool,
    pub level: Pair<Rights>,
    pub policies: Pair<BTreeSet<String>>,
    pub fields: Vec<FieldChange>,
    /// The rules for its rows differ, whether or not any row is affected today.
    pub row_rules_differ: bool,
    pub rows: Vec<RowChange>,
}

#[derive(Clone, Serialize)]
pub struct Pair<T> {
    pub old: T,
    pub new: T,
}

impl<T> From<[T; 2]> for Pair<T> {
    fn from([old, new]: [T; 2]) -> Self {
        Self { old, new }
    }
}

#[derive(Clone, Serialize)]
pub struct FieldChange {
    pub field: String,
    pub old: String,
    pub new: String,
}

#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct RowChange {
    pub operation: Operation,
    #[serde(flatten)]
    pub count: Count,
}

#[derive(Clone, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Count {
    Known { gained: u64, lost: u64 },
    Unknown { not_counted: String },
}

impl Count {
    const NONE: Self = Self::Known { gained: 0, lost: 0 };
}

/// A table on which one pair of role sets may come to differ.
struct Candidate<'a> {
    relation: &'a Relation,
    change: TableChange,
    /// The fields whose rules are the same, and may read the user's values.
    hidden_fields: Vec<Field>,
}

struct Comparison<'a> {
    relations: Vec<&'a Relation>,
    client: &'a mut Client,
    rewriter: Rewriter,
    candidates: HashMap<[Vec<u8>; 2], Rc<[Candidate<'a>]>>,
    counts: HashMap<String, Count>,
}

/// `progress` hears how many users are done, and of how many.
pub async fn diff(
    sides: [&Arc<Rules>; 2],
    settings: &Requested,
    client: &mut Client,
    progress: impl Fn(usize, usize),
) -> Result<Diff, InspectError> {
    let [old, new] = sides;
    let (relations, rewriter) = (super::relations(&new.catalog, &[&old.policy, &new.policy]), Rewriter::default());
    let mut comparison = Comparison { relations, client, rewriter, candidates: HashMap::new(), counts: HashMap::new() };
    let (mut diff, absent) =
        (Diff::default(), |rules: &Arc<Rules>| Access::new(Arc::clone(rules), Identity::nobody("")));
    for role in sides.iter().flat_map(|it| it.policy.roles.keys()).collect::<IndexSet<_>>() {
        let accesses = sides.map(|rules| role_access(rules, role).unwrap_or_else(|_| absent(rules)));
        let candidates = comparison.candidates(&accesses);
        let tables = candidates.iter().map(|it| it.change.clone()).filter(TableChange::is_real).collect();
        diff.roles.extend(Changes::new(role, accesses.each_ref().map(abilities), tables));
    }
    let users: IndexSet<&String> = sides.iter().flat_map(|it| it.policy.users.keys()).collect();
    for (done, user) in users.iter().enumerate() {
        progress(done, users.len());
        let accesses = sides.map(|rules| {
            // A setting is for the users who can take it.
            let fits = |(name, value): &(String, String)| {
                user_access(rules, user, &[(name.clone(), value.clone())].into()).is_ok()
            };
            user_access(rules, user, &settings.clone().into_iter().filter(fits).collect())
                .unwrap_or_else(|_| absent(rules))
        });
        let mut tables = Vec::new();
        for Candidate { relation, change, hidden_fields } in comparison.candidates(&accesses).iter() {
            let (rows, differ) = comparison.rows(&accesses, relation).await?;
            let by_value = hidden_fields.iter().filter_map(|it| comparison.changed_by_values(&accesses, relation, it));
            let fields = change.fields.iter().cloned().chain(by_value).collect();
            tables.push(TableChange {
                rows,
                fields,
                row_rules_differ: change.row_rules_differ || differ,
                ..change.clone()
            });
        }
        tables.retain(TableChange::is_real);
        diff.users.extend(Changes::new(user, accesses.each_ref().map(|it| &abilities(it) | &ways_in(it)), tables));
    }
    diff.tokens = Changes::new("holders", sides.map(|it| given_by_tokens(&it.policy)), Vec::new());
    Ok(diff)
}

impl Changes {
    fn new(name: &str, [old, new]: [BTreeSet<String>; 2], tables: Vec<TableChange>) -> Option<Self> {
        let (gains, loses) = (Vec::from_iter(&new - &old), Vec::from_iter(&old - &new));
        (old != new || !tables.is_empty()).then(|| Self { name: name.to_owned(), gains, loses, tables })
    }
}

impl TableChange {
    fn is_real(&self) -> bool {
        self.level.old != self.level.new || !self.fields.is_empty() || self.row_rules_differ
    }
}

fn abilities(access: &Access) -> BTreeSet<String> {
    let functions = effective::functions(access).into_iter().map(|it| format!("function {it}"));
    functions.chain(effective::powers(access).into_iter().map(str::to_owned)).collect()
}

fn ways_in(access: &Access) -> BTreeSet<String> {
    let Some(user) = access.rules.policy.users.get(&access.identity.user) else { return BTreeSet::new() };
    let acted: Vec<&str> = match &user.act_as {
        ActAs::Anyone => vec!["anyone"],
        ActAs::Listed(names) => names.iter().map(String::as_str).collect(),
    };
    let settings = user.may_set.iter().map(|it| format!("setting {it}"));
    let login = user.credential.as_ref().map(|_| "login".to_owned());
    acted.iter().map(|it| format!("acting as {it}")).chain(settings).chain(login).collect()
}

fn given_by_tokens(policy: &Policy) -> BTreeSet<String> {
    let Some(tokens) = &policy.tokens else { return BTreeSet::new() };
    let keys = match &tokens.keys {
        // The two policies lie in different folders.
        KeySource::File(path) => path.file_name().unwrap_or_default().display().to_string(),
        KeySource::Url(place) | KeySource::SecretEnv(place) => place.clone(),
    };
    let (issuer, audience) = (&tokens.issuer, &tokens.audience);
    let mut given = BTreeSet::from([format!("tokens from {issuer} for {audience}, with the keys in {keys}")]);
    let attributes =
        tokens.attributes.iter().filter_map(|(id, claim)| Some((policy.attributes.get_index(*id)?.0.as_str(), claim)));
    let claims = attributes.chain([("user", &tokens.user_claim), ("groups", &tokens.groups_claim)]);
    given.extend(claims.map(|(name, claim)| format!("{name} from the claim {claim}")));
    for (group, holdings) in &policy.groups {
        given.extend(holdings.iter().filter_map(|it| {
            let companies =
                it.companies.iter().map(|all| format!(" in {}", Vec::from_iter(all.iter().cloned()).join(", ")));
            Some(format!(
                "role {}{} through group {group}",
                policy.roles.get_index(it.role)?.0,
                companies.collect::<String>()
            ))
        }));
    }
    given
}

impl<'a> Comparison<'a> {
    fn candidates(&mut self, accesses: &[Access; 2]) -> Rc<[Candidate<'a>]> {
        let key = accesses.each_ref().map(|it| [it.key(), &[u8::from(it.identity.user.is_empty())]].concat());
        if let Some(known) = self.candidates.get(&key) {
            return Rc::clone(known);
        }
        let found = self.relations.iter().filter_map(|relation| self.candidate(accesses, relation)).collect();
        Rc::clone(self.candidates.entry(key).or_insert(found))
    }

    fn candidate(&self, accesses: &[Access; 2], relation: &'a Relation) -> Option<Candidate<'a>> {
        let tables @ [old, new] = &accesses.each_ref().map(|it| table_of(it, relation));
        let is_in_both = old.level != Rights::NONE && new.level != Rights::NONE;
        let names: IndexSet<&String> = tables.iter().flat_map(|it| &it.fields).map(|it| &it.field).collect();
        let field = |name: &String| {
            let [old, new] = tables.each_ref().map(|table| {
                table
                    .fields
                    .iter()
                    .find(|it| it.field == *name)
                    .cloned()
                    .unwrap_or_else(|| table.field(name, None))
                    .state()
            });
            let [old_sql, new_sql] = accesses.each_ref().map(|access| {
                field_rules(access, relation, name).iter().map(|it| self.text(access, it)).collect::<Vec<_>>()
            });
            let new = if old == new && old_sql != new_sql { format!("{new}, by another rule") } else { new };
            (old != new).then(|| FieldChange { field: name.clone(), old, new })
        };
        let [old_rules, new_rules] = accesses.each_ref().map(|it| self.row_rules(it, relation, old.level & new.level));
        let change = TableChange {
            table: new.table.clone(),
            is_view: relation.kind == RelationKind::View,
            level: [old.level, new.level].into(),
            policies: [old.policies.clone(), new.policies.clone()].into(),
            fields: names.into_iter().filter(|_| new.level != Rights::NONE).filter_map(field).collect(),
            row_rules_differ: is_in_both && old_rules != new_rules,
            rows: Vec::new(),
        };
        // Under the same rules, a user's own values may still have changed.
        let is_unchanged = |field: &&Field| is_in_both && change.fields.iter().all(|it| it.field != field.field);
        let has_rule =
            |it: &&Field| it.otherwise == "masked" || [it.read, it.update, it.insert].contains(&Extent::SomeRows);
        let hidden_fields: Vec<Field> = new.fields.iter().filter(is_unchanged).filter(has_rule).cloned().collect();
        (change.is_real() || !new.policies.is_empty() || !hidden_fields.is_empty()).then_some(Candidate {
            relation,
            change,
            hidden_fields,
        })
    }

    /// With placeholders by name, since their numbers differ between policies.
    fn text(&self, access: &Access, predicate: &Predicate) -> Option<String> {
        let template = condition(&self.rewriter, access, predicate).ok()?;
        template.with_names(|it| access.rules.policy.placeholder_name(it).to_owned()).ok()
    }

    fn row_rules(&self, access: &Access, relation: &Relation, rights: Rights) -> Vec<BTreeSet<Option<String>>> {
        let sources = access.rules.catalog.sources(relation);
        let tables: Vec<_> = sources.iter().filter_map(|it| access.table_under(it, Some(relation.oid)).ok()).collect();
        let rules = |operation| tables.iter().flat_map(move |it| it.restrictions(&[operation]));
        rights.operations().map(|it| rules(it).map(|it| self.text(access, &it.predicate)).collect()).collect()
    }

    fn changed_by_values(&self, accesses: &[Access; 2], relation: &Relation, field: &Field) -> Option<FieldChange> {
        let [old, new] = accesses.each_ref().map(|access| {
            let filled = |rule: &Predicate| {
                condition(&self.rewriter, access, rule).and_then(|it| it.with_values(access, &[])).ok()
            };
            field_rules(access, relation, &field.field).iter().map(filled).collect::<Vec<_>>()
        });
        let state = field.state();
        (old != new).then(|| FieldChange {
            field: field.field.clone(),
            new: format!("{state}, with other values"),
            old: state,
        })
    }
}

/// Someone who is not in a policy does not even get what needs no grant.
fn table_of(access: &Access, relation: &Relation) -> Table {
    if access.identity.user.is_empty() {
        return Table { table: relation.name.to_string(), ..Table::default() };
    }
    Table::of(access, relation)
}

/// The SQL that decides on a field of the relation, or on `table.column` under it.
fn field_rules(access: &Access, relation: &Relation, name: &str) -> Vec<Predicate> {
    let field = access.rules.catalog.sources(relation).into_iter().find_map(|source| {
        let column = if source.oid == relation.oid { name } else { name.strip_prefix(&format!("{}.", source.name))? };
        access.table_under(source, Some(relation.oid)).ok()?.field(column).cloned()
    });
    let Some(field) = field else { return Vec::new() };
    let mask = match &field.hidden_by {
        Protection::Mask(mask) if !field.is_readable() => Predicate::Sql(Arc::clone(mask)),
        _ => Predicate::Always,
    };
    [field.read, field.update, field.insert, mask].into_iter().filter(|it| !it.fragments().is_empty()).collect()
}
