//! One HTML file for auditors, which needs nothing else. `maud` escapes every name.

mod chains;
mod graph;
mod matrix;

use std::sync::Arc;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::lints;
use crate::access::Rules;
use crate::policy::Policy;

/// `progress` hears how many tables are done, and of how many.
pub fn report(rules: &Arc<Rules>, progress: impl Fn(usize, usize)) -> String {
    let (policy, database) = (&rules.policy, &rules.catalog.snapshot.database);
    let sections = [
        ("access", "Access by role", matrix::matrix(rules, progress)),
        ("graph", "Roles, duties and privileges", graph::graph(policy)),
        ("policies", "Row policies", chains::chains(policy)),
        ("segregation", "Segregation of duties", segregation(policy)),
        ("users", "Who holds each role", holders(rules)),
        ("warnings", "Warnings", warnings(rules)),
    ];
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";
                title { "Access to " (database) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                header {
                    h1 { "Access to " (database) }
                    p { "Policy version " code { (policy.digest) } ", as of " (format!("{:.0}", jiff::Timestamp::now())) ". "
                        "Users: " (policy.users.len()) ", roles: " (policy.roles.len()) ", row policies: " (policy.row_policies.len()) "." }
                    nav { @for (id, title, _) in &sections { a href={ "#" (id) } { (title) } } }
                }
                @for (id, title, content) in &sections { section id=(id) { h2 { (title) } (content) } }
                script { (PreEscaped(include_str!("report.js"))) }
            }
        }
    };
    page.into_string()
}

fn segregation(policy: &Policy) -> Markup {
    let duty = |id: &usize| policy.duties.get_index(*id).map(|(name, _)| name.as_str());
    html! {
        @if policy.segregation.is_empty() { p { "There are no rules." } } @else {
            table.list {
                tr { th { "Rule" } th { "Duties kept apart" } th { "Severity" } th { "Exceptions" } }
                @for (name, rule) in &policy.segregation {
                    tr {
                        td { (name) }
                        td { (rule.duties.iter().filter_map(duty).collect::<Vec<_>>().join(", ")) }
                        td { (rule.severity.unwrap_or_default()) }
                        td { @for (user, reason) in &rule.allow { div { b { (user) } ": " (reason) } } @if rule.allow.is_empty() { "none" } }
                    }
                }
            }
        }
    }
}

fn holders(rules: &Arc<Rules>) -> Markup {
    let mut users = vec![Vec::new(); rules.policy.roles.len()];
    for access in super::all_users(rules) {
        for holding in &access.identity.roles {
            let companies =
                holding.companies.as_ref().map(|it| format!(" (in {})", Vec::from_iter(it.iter().cloned()).join(", ")));
            users
                .get_mut(holding.role)
                .into_iter()
                .for_each(|it| it.push(access.identity.user.clone() + companies.as_deref().unwrap_or_default()));
        }
    }
    html! {
        p { "By hand, by group or by assignment. Roles from tokens are not known here." }
        table.list {
            tr { th { "Role" } th { "Users" } }
            @for (role, users) in rules.policy.roles.keys().zip(users) { tr { td { (role) } td { (users.join(", ")) } } }
        }
    }
}

fn warnings(rules: &Arc<Rules>) -> Markup {
    let warnings = lints::of_rules(rules);
    html! {
        @if warnings.is_empty() { p { "There are none." } }
        table.list {
            @for warning in &warnings { tr { td { code { (warning.name) } } td { (warning.message) } } }
            @for (lint, subject) in &rules.policy.silenced { tr { td { code { (lint.name()) } } td { "silenced for " (subject) } } }
        }
    }
}
