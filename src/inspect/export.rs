//! The policy as PostgreSQL's own grants and row-level security, for database roles named like its users.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Arc;

use indexmap::IndexSet;
use serde::Serialize;

use super::{ROW, condition};
use crate::access::{Access, Predicate, Rules, TableAccess};
use crate::catalog::{QualifiedName, Relation, RelationKind};
use crate::error::SqlResult;
use crate::names::{MAX_NAME_BYTES, quote_name, quote_text};
use crate::policy::{ActAs, Audience, Operation, Placeholder, Policy, Rights};
use crate::rewrite::Rewriter;

/// No user may look into it, so none can call a helper with a row or a name of their choosing.
const SCHEMA: &str = "rowgate_rls";

#[derive(Serialize)]
pub struct Export {
    pub sql: String,
    /// What native security cannot say, and what stands in its place.
    pub not_expressed: BTreeSet<String>,
}

#[derive(Default)]
struct Script {
    rewriter: Rewriter,
    /// Each one's parameters and body.
    helpers: IndexSet<(String, String)>,
    /// `what ON object`, with the roles that get it.
    grants: BTreeMap<String, BTreeSet<String>>,
    grantees: BTreeMap<(QualifiedName, Operation), BTreeSet<String>>,
    /// By table, operation and conditions.
    policies: BTreeMap<(QualifiedName, Operation, String), BTreeSet<String>>,
    not_expressed: BTreeSet<String>,
}

pub fn export(rules: &Arc<Rules>, progress: impl Fn(usize, usize)) -> SqlResult<Export> {
    let mut script = Script { not_expressed: whole_features(&rules.policy), ..Script::default() };
    if rules.catalog.relations().any(|it| !it.triggers.is_empty()) {
        script
            .not_expressed
            .insert("Triggers run as the user, and fail on tables that the user has no grant on.".to_owned());
    }
    let (snapshot, mut users) = (&rules.catalog.snapshot, Vec::new());
    let relations: Vec<&Relation> =
        rules.catalog.relations().filter(|it| !it.is_system() && it.kind != RelationKind::CompositeType).collect();
    for (done, access) in super::all_users(rules).enumerate() {
        progress(done, rules.policy.users.len());
        let user = &access.identity.user;
        if user.len() > MAX_NAME_BYTES
            || user.starts_with("pg_")
            || ["public", "none", &snapshot.account].contains(&user.as_str())
        {
            script
                .not_expressed
                .insert(format!("User \"{user}\" is left out: no database role of its own can have that name."));
            continue;
        }
        relations.iter().try_for_each(|relation| script.add(&access, relation))?;
        users.push(user.clone());
    }
    Ok(Export { sql: script.sql(&users, &relations, &snapshot.account), not_expressed: script.not_expressed })
}

fn whole_features(policy: &Policy) -> BTreeSet<String> {
    let acts = |act_as: &ActAs| !matches!(act_as, ActAs::Listed(names) if names.is_empty());
    let features = [
        (
            policy.users.values().any(|it| acts(&it.act_as)),
            "act_as: grant the login its users' roles, and use SET ROLE.",
        ),
        (policy.tokens.is_some(), "Tokens: only the users with an entry get a role."),
        (!policy.assignments.is_empty(), "Assignments: their roles are as of now."),
        (policy.next_expiry.is_some(), "Features that expire: they are as of now."),
        (!policy.entry_points.is_empty(), "Narrowing to an entry point."),
        (policy.tables.values().any(|it| it.company.is_some()), "Narrowing to one company."),
        (policy.roles.values().any(|it| it.sysadmin), "A sysadmin gets all rows, and no right to run DDL."),
        (
            policy.roles.values().any(|it| !it.grants.functions.is_empty()),
            "Functions keep their own privileges. One that is SECURITY DEFINER reads around these rules.",
        ),
    ];
    let by_context =
        policy.row_policies.iter().filter(|it| it.enabled && matches!(it.applies_to, Audience::Context(_)));
    let by_context =
        by_context.map(|it| format!("Policy \"{}\" applies by the application's context, and is left out.", it.name));
    features.into_iter().filter(|(is_used, _)| *is_used).map(|(_, it)| it.to_owned()).chain(by_context).collect()
}

fn takes_row_security(relation: &Relation) -> bool {
    matches!(relation.kind, RelationKind::Table | RelationKind::PartitionedTable)
}

impl Script {
    fn add(&mut self, access: &Access, relation: &Relation) -> SqlResult<()> {
        let Some(table) = access.usable(relation).filter(|it| it.rights != Rights::NONE) else { return Ok(()) };
        let (user, name) = (&access.identity.user, relation.name.to_sql());
        let is_restricted = |it: &&Relation| {
            let is_closed = it.is_system() && access.rights(it) == Rights::NONE;
            is_closed || access.table_under(it, Some(relation.oid)).map_or(true, |it| it.is_restricted())
        };
        if !takes_row_security(relation) && access.rules.catalog.sources(relation).iter().any(is_restricted) {
            let note =
                format!("The {} would show hidden data, so restricted users do not get it.", relation.describe());
            self.not_expressed.insert(note);
            return Ok(());
        }
        let mut granted = vec![format!("USAGE ON SCHEMA {}", quote_name(&relation.name.schema))];
        for operation in table.rights.operations() {
            granted.extend(match (relation.kind, operation) {
                (RelationKind::Sequence, Operation::Insert) => Some(format!("USAGE ON SEQUENCE {name}")),
                (RelationKind::Sequence, _) => None,
                _ => self
                    .columns(relation, &table, operation)
                    .map(|it| format!("{}{it} ON {name}", operation.name().to_uppercase())),
            });
            self.grantees.entry((relation.name.clone(), operation)).or_default().insert(user.clone());
            let mut call = |operations| self.call(access, relation, &table, operations);
            let conditions = match operation {
                _ if table.restrictions(operation.reaching()).is_empty() => continue,
                Operation::Insert => format!("WITH CHECK ({})", call(&[Operation::Insert])?),
                Operation::Update => {
                    format!("USING ({}) WITH CHECK ({})", call(operation.reaching())?, call(&[Operation::Update])?)
                }
                _ => format!("USING ({})", call(operation.reaching())?),
            };
            self.policies.entry((relation.name.clone(), operation, conditions)).or_default().insert(user.clone());
        }
        granted.into_iter().for_each(|it| self.grants.entry(it).or_default().extend([user.clone()]));
        Ok(())
    }

    /// Empty for all columns, and None for no column.
    fn columns(&mut self, relation: &Relation, table: &TableAccess, operation: Operation) -> Option<String> {
        let is_open = |name: &&String| table.field(name).is_none_or(|it| *it.rows(operation) == Predicate::Always);
        let (open, closed): (Vec<&String>, Vec<&String>) =
            relation.columns.iter().map(|it| &it.name).partition(is_open);
        let note = |field| {
            format!(
                "Field {}.{field} is not granted to users whom it is kept from on any row. Naming it, or *, is then an error.",
                relation.name
            )
        };
        self.not_expressed.extend(closed.iter().map(note));
        let list = open.iter().map(|it| quote_name(it)).collect::<Vec<_>>().join(", ");
        if closed.is_empty() { Some(String::new()) } else { (!open.is_empty()).then(|| format!(" ({list})")) }
    }

    fn call(
        &mut self,
        access: &Access,
        relation: &Relation,
        table: &TableAccess,
        operations: &[Operation],
    ) -> SqlResult<String> {
        let passes = table.passes(operations);
        let template = condition(&self.rewriter, access, &passes)?;
        let mut arguments = vec![format!("{}.*", quote_name(&relation.name.name))];
        for placeholder in template.placeholders.iter().filter_map(|it| Placeholder::numbered(*it)) {
            let Some(argument) = self.argument(access, placeholder) else { return Ok("false".to_owned()) };
            arguments.push(argument);
        }
        let parameters = relation.name.to_sql() + &", text".repeat(arguments.len() - 1);
        let body = format!("SELECT {} FROM (SELECT ($1).*) AS {ROW}", &*template.with_parameters(1, &[])?);
        let (number, _) = self.helpers.insert_full((parameters, body));
        Ok(format!("{SCHEMA}.rule_{number}({})", arguments.join(", ")))
    }

    fn argument(&mut self, access: &Access, placeholder: Placeholder) -> Option<String> {
        let (policy, user) = (&access.rules.policy, &access.identity.user);
        let name = policy.placeholder_name(placeholder).to_ascii_lowercase();
        match access.identity.value(placeholder) {
            _ if matches!(placeholder, Placeholder::User | Placeholder::Login) => Some("current_user::text".to_owned()),
            Some(value) => Some(quote_text(value)),
            None if policy.users.get(user).is_some_and(|it| it.may_set.contains(&name)) => {
                self.not_expressed.insert(format!(
                    "While rowgate.{name} is not set, a statement that needs it gets no rows, and is not refused."
                ));
                Some(format!("nullif(current_setting({}, true), '')", quote_text(&format!("rowgate.{name}"))))
            }
            None => {
                self.not_expressed.insert(format!(
                    "Users who have no :{name} and may not set it get no rows where a policy needs it."
                ));
                None
            }
        }
    }

    fn sql(&self, users: &[String], relations: &[&Relation], account: &str) -> String {
        let roles =
            |names: &mut dyn Iterator<Item = &String>| names.map(|it| quote_name(it)).collect::<Vec<_>>().join(", ");
        let notes: String =
            self.not_expressed.iter().map(|it| format!("-- * {}\n", it.replace(char::is_control, " "))).collect();
        let (everyone, mut sql) = (roles(&mut users.iter()), include_str!("export.sql").replace("@@\n", &notes));
        if users.is_empty() {
            return sql + "COMMIT;";
        }
        let names = users.iter().map(|it| quote_text(it)).collect::<Vec<_>>().join(", ");
        let create = format!(
            "DECLARE missing text; BEGIN FOR missing IN SELECT unnest(ARRAY[{names}]) EXCEPT SELECT rolname FROM pg_roles LOOP \
             EXECUTE format('CREATE ROLE %I', missing); END LOOP; END"
        );
        let _ = writeln!(sql, "DO {};\n", quote_text(&create));
        for (number, (parameters, body)) in self.helpers.iter().enumerate() {
            let _ = writeln!(
                sql,
                "CREATE FUNCTION {SCHEMA}.rule_{number}({parameters}) RETURNS boolean\n  LANGUAGE sql STABLE SECURITY DEFINER \
                 SET search_path = pg_catalog, public, pg_temp\n  RETURN ({body});"
            );
        }
        let _ = writeln!(sql, "GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA {SCHEMA} TO {everyone};\n");
        let all = relations.iter().map(|it| it.name.to_sql()).collect::<Vec<_>>().join(", ");
        sql.extend((!all.is_empty()).then(|| format!("REVOKE ALL ON {all} FROM {everyone};\n")));
        sql.extend(self.grants.iter().map(|(what, to)| format!("GRANT {what} TO {};\n", roles(&mut to.iter()))));
        let mut last = None;
        for (number, ((table, operation, conditions), to)) in self.policies.iter().enumerate() {
            let name = table.to_sql();
            // The rules are restrictive, so that no policy which is there already can widen them.
            if last.replace(table) != Some(table) {
                let _ = writeln!(sql, "\nALTER TABLE {name} ENABLE ROW LEVEL SECURITY;");
                let _ =
                    writeln!(sql, "CREATE POLICY {SCHEMA}_upstream ON {name} TO {} USING (true);", quote_name(account));
                sql.extend(Operation::ALL.into_iter().filter_map(|it| {
                    let (to, clause) = (
                        self.grantees.get(&(table.clone(), it))?,
                        if it == Operation::Insert { "WITH CHECK" } else { "USING" },
                    );
                    Some(format!(
                        "CREATE POLICY {SCHEMA}_{it} ON {name} FOR {} TO {} {clause} (true);
",
                        it.name().to_uppercase(),
                        roles(&mut to.iter())
                    ))
                }));
            }
            let (operation, to) = (operation.name().to_uppercase(), roles(&mut to.iter()));
            let _ = writeln!(
                sql,
                "CREATE POLICY {SCHEMA}_{number} ON {name} AS RESTRICTIVE FOR {operation} TO {to}\n  {conditions};"
            );
        }
        sql + "\nCOMMIT;"
    }
}
