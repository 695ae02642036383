//! Each row policy as a tree, from its primary table on the left to the tables that it constrains.

use maud::{Markup, html};

use crate::policy::{Audience, Operation, Policy, RowPolicy};

pub fn chains(policy: &Policy) -> Markup {
    html! {
        @if policy.row_policies.is_empty() { p { "There are none." } }
        @for row_policy in &policy.row_policies {
            article {
                h3 { (row_policy.name) @if let Some(label) = &row_policy.label { ": " (label) } }
                p { (facts(policy, row_policy).join(" ")) }
                div.scroll { ul.chain { (hop(policy, row_policy, 0)) } }
            }
        }
    }
}

fn facts(policy: &Policy, row_policy: &RowPolicy) -> Vec<String> {
    let audience = match &row_policy.applies_to {
        Audience::Everyone => "everyone".to_owned(),
        Audience::Roles(roles) => {
            format!("role {}", roles.iter().map(|it| policy.role_name(*it)).collect::<Vec<_>>().join(", "))
        }
        Audience::RoleContext(context) => format!("roles with the context {context}"),
        Audience::Context(context) => format!("connections with the context {context}"),
    };
    let operations = row_policy.operations.operations().map(Operation::name).collect::<Vec<_>>().join(", ");
    let facts = [
        (!row_policy.enabled).then(|| "It is switched off.".to_owned()),
        Some(format!("It applies to {audience}, for {operations}.")),
        row_policy.not_exists.then(|| "It hides the rows that match.".to_owned()),
        row_policy.union.as_ref().map(|it| format!("It is ORed with the others of union {it}.")),
        row_policy.group.as_ref().map(|it| format!("Its group is {it}.")),
    ];
    facts.into_iter().flatten().collect()
}

fn hop(policy: &Policy, row_policy: &RowPolicy, position: usize) -> Markup {
    let Some(own) = row_policy.hops.get(position) else { return html! {} };
    let is_child =
        |it: &usize| row_policy.hops.get(*it).and_then(|it| it.join.as_ref()).is_some_and(|it| it.parent == position);
    let children: Vec<usize> = (0..row_policy.hops.len()).filter(is_child).collect();
    let sql = match &own.join {
        Some(join) if join.columns.is_empty() => join.sql.clone(),
        Some(join) => {
            join.columns.iter().map(|(own, theirs)| format!("{own} → {theirs}")).collect::<Vec<_>>().join(", ")
        }
        None => row_policy.condition.clone().unwrap_or_default(),
    };
    html! {
        li {
            div.hop.primary[own.join.is_none()].unfiltered[!own.is_filtered] {
                b { (policy.table_name(own.table)) } @if !own.is_filtered { " (not filtered)" }
                code { (sql) }
            }
            @if !children.is_empty() { ul { @for child in children { (hop(policy, row_policy, child)) } } }
        }
    }
}
