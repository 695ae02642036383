//! Each role's level on each table.

use std::sync::Arc;

use maud::{Markup, html};

use crate::access::{Access, Rules};
use crate::inspect::effective::{Extent, Table};
use crate::inspect::{all_roles, relations};
use crate::policy::Rights;

pub fn matrix(rules: &Arc<Rules>, progress: impl Fn(usize, usize)) -> Markup {
    let (roles, relations): (Vec<Access>, _) =
        (all_roles(rules).collect(), relations(&rules.catalog, &[&rules.policy]));
    html! {
        p { "What each role gives on its own. " span.mark { "rows" } " means that policies limit the rows, and "
            span.mark { "fields" } " that some fields are hidden. Point at a cell for their names." }
        p.search {
            input #tables type="search" placeholder="Find tables" aria-label="Find tables";
            input #roles type="search" placeholder="Find roles" aria-label="Find roles";
        }
        div.scroll {
            table #matrix {
                thead { tr { th {} @for role in &roles { th scope="col" { span { (role.identity.user) } } } } }
                tbody {
                    @for (relation, ()) in relations.iter().enumerate().map(|(done, it)| (it, progress(done, relations.len()))) {
                        tr { th scope="row" { (relation.name) } @for role in &roles { (cell(&Table::of(role, relation))) } }
                    }
                }
            }
        }
    }
}

fn cell(table: &Table) -> Markup {
    let hidden: Vec<String> = table
        .fields
        .iter()
        .filter(|it| it.read != Extent::AllRows)
        .map(|it| format!("{} is {}", it.field, it.state()))
        .collect();
    let notes: Vec<String> =
        table.policies.iter().map(|it| format!("policy {it}")).chain(hidden.iter().cloned()).collect();
    html! {
        @if table.level == Rights::NONE { td {} } @else {
            td class=(if table.level == Rights::READ { "reads" } else { "writes" }) title=[(!notes.is_empty()).then(|| notes.join("\n"))] {
                (table.level)
                @if !table.policies.is_empty() { " " span.mark { "rows" } }
                @if !hidden.is_empty() { " " span.mark { "fields" } }
            }
        }
    }
}
