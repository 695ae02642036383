//! Policy files: YAML in, a checked model or diagnostics out.

pub mod built_in;
mod diagnostic;
mod duration;
mod format;
mod json_schema;
mod lint;
mod loader;
mod model;
mod objects;
mod password;
mod placeholder;
mod reader;
mod rights;
mod sections;
mod source;
mod yaml;

pub use diagnostic::{Diagnostic, Diagnostics};
pub use duration::parse_duration;
pub use json_schema::json_schema;
pub use lint::Lint;
pub use loader::{Surroundings, Uses, read};
pub use model::*;
pub use password::{Credential, Verifier, hash_password};
pub use placeholder::Placeholder;
pub use rights::{Operation, Rights};
pub use sections::{array_text, array_text_with_nulls, is_local_url};
pub use source::{Source, Span, list_files, read_sources, read_text};

use crate::catalog::QualifiedName;

impl Policy {
    pub fn role(&self, id: RoleId) -> Option<&Role> {
        self.roles.get_index(id).map(|(_, role)| role)
    }

    pub fn role_name(&self, id: RoleId) -> &str {
        self.roles.get_index(id).map_or("", |(name, _)| name)
    }

    pub fn table_name(&self, id: TableId) -> &QualifiedName {
        static UNKNOWN: QualifiedName = QualifiedName { schema: String::new(), name: String::new() };
        self.tables.get_index(id).map_or(&UNKNOWN, |(name, _)| name)
    }

    pub fn table(&self, id: TableId) -> Option<&Table> {
        self.tables.get_index(id).map(|(_, table)| table)
    }

    /// The position of an attribute, named in any case.
    pub fn attribute(&self, name: &str) -> Option<usize> {
        self.attributes.keys().position(|it| it.eq_ignore_ascii_case(name))
    }

    /// Whether some policy applies in this application context.
    pub fn names_context(&self, context: &str) -> bool {
        self.row_policies.iter().any(|it| matches!(&it.applies_to, Audience::Context(name) if name == context))
    }

    pub fn placeholder_name(&self, placeholder: Placeholder) -> &str {
        match placeholder {
            Placeholder::User => "user",
            Placeholder::Login => "login",
            Placeholder::Context => "context",
            Placeholder::Construct { id, .. } => self.constructs.get_index(id).map_or("", |(name, _)| name),
            Placeholder::Attribute(id) => self.attributes.get_index(id).map_or("", |(name, _)| name),
        }
    }

    /// The segregation rules that one person with all of these roles would break.
    pub fn conflicts<'a>(
        &'a self,
        roles: &'a [RoleId],
        user: Option<&'a str>,
    ) -> impl Iterator<Item = (&'a String, &'a Segregation)> {
        self.segregation.iter().filter(move |(_, rule)| {
            self.held_duties(rule, roles).count() > 1 && user.is_none_or(|it| !rule.allow.contains_key(it))
        })
    }

    /// Those of the rule's duties that one of the roles has.
    fn held_duties<'a>(&'a self, rule: &'a Segregation, roles: &'a [RoleId]) -> impl Iterator<Item = &'a usize> {
        rule.duties
            .iter()
            .filter(|duty| roles.iter().filter_map(|id| self.role(*id)).any(|it| it.duties.contains(duty)))
    }

    /// The highest licence tier among the entry points of these roles.
    pub fn tier(&self, roles: impl IntoIterator<Item = RoleId>) -> Option<Tier> {
        let held = roles.into_iter().filter_map(|id| self.role(id)).flat_map(|role| &role.grants.entry_points);
        let tier = |(id, level): (&usize, &Rights)| {
            let (_, entry_point) = self.entry_points.get_index(*id)?;
            entry_point.view_tier.max(entry_point.maintain_tier.filter(|_| *level != Rights::READ))
        };
        held.filter_map(tier).max()
    }

    pub fn is_protected(&self, (table, column): &FieldId) -> bool {
        self.table(*table).is_some_and(|table| table.protected.contains_key(column))
    }

    /// What a role's `grants` give on a field. An ordinary one follows its table unless overridden.
    pub fn field_grants(&self, grants: &Grants, field: &FieldId) -> Vec<FieldGrant> {
        match (grants.fields.get(field), grants.tables.get(&field.0)) {
            (Some(own), _) => own.clone(),
            (None, Some(rights)) if !self.is_protected(field) => vec![FieldGrant { rights: *rights, condition: None }],
            (None, _) => Vec::new(),
        }
    }

    pub fn diagnostic(&self, span: Span, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(&self.sources, span, message)
    }
}
