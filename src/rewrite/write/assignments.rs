//! SET lists and inserted values, with the rules for writing a protected field.

use pg_query::protobuf::NullTestType;
use pg_query::{Node, NodeEnum};

use super::checks::{Proposed, after};
use super::rows::split_row_assignments;
use super::target::Target;
use crate::access::{FieldAccess, Predicate};
use crate::catalog;
use crate::error::{SqlError, SqlResult};
use crate::policy::Operation;
use crate::rewrite::build;
use crate::rewrite::expression::unknown_kind;
use crate::rewrite::facts::Varies;
use crate::rewrite::fragment::Form;
use crate::rewrite::plan::Check;
use crate::rewrite::walker::{Place, Walker};

pub fn is_default(value: &Node) -> bool {
    matches!(value.node, Some(NodeEnum::SetToDefault(_)))
}

impl<'a> Walker<'a> {
    /// Returns what the columns will hold. `checks` run on each row before it is changed.
    pub fn assignments(
        &mut self,
        list: &mut [Node],
        target: &Target<'a>,
        mut checks: Vec<Node>,
    ) -> SqlResult<Proposed<'a>> {
        split_row_assignments(list);
        let mut proposed = Proposed::new();
        let mut rest = &mut *list;
        while let Some(first) = rest.first_mut().and_then(build::as_target) {
            let count = match first.val.as_ref().and_then(|it| it.node.as_ref()) {
                Some(NodeEnum::MultiAssignRef(multi)) => usize::try_from(multi.ncolumns).unwrap_or(1).max(1),
                _ => 1,
            };
            let (group, others) = rest.split_at_mut(count.min(rest.len()));
            let (was_unsteady, first) = (std::mem::take(&mut self.is_unsteady), proposed.len());
            self.at(Place { is_output: self.levels.len() == 1, ..self.place }, |walker| {
                walker.assignment(group, target, &mut proposed)
            })?;
            if std::mem::replace(&mut self.is_unsteady, was_unsteady) {
                self.unsteady_columns.extend(proposed.iter().skip(first).map(|(it, _)| it.name.as_str()));
            }
            rest = others;
        }
        checks.extend(self.keep_fields_hidden(target, &proposed)?);
        if !checks.is_empty() {
            self.check_before_update(list, target, &proposed, checks)?;
        }
        Ok(proposed)
    }

    /// One column, or several that one subquery fills.
    fn assignment(&mut self, group: &mut [Node], target: &Target<'a>, proposed: &mut Proposed<'a>) -> SqlResult<()> {
        let mut columns = Vec::new();
        for entry in group.iter_mut() {
            columns.push(self.written_column(entry, target)?);
        }
        let Some(first) = group.first_mut().and_then(build::as_target) else { return Ok(()) };
        let is_partial = !first.indirection.is_empty();
        let value = first.val.get_or_insert_default();
        if let Some(NodeEnum::MultiAssignRef(multi)) = &mut value.node {
            self.row_assignment(multi.source.get_or_insert_default(), &columns, target)?;
            self.risks += 1;
            // The printer takes the subquery from the first column, and the others hold copies.
            for other in
                group.iter_mut().skip(1).filter_map(build::as_target).filter_map(|it| it.val.as_mut()?.node.as_mut())
            {
                if let NodeEnum::MultiAssignRef(copy) = other {
                    copy.source = build::boxed(build::null());
                }
            }
            proposed.extend(columns.into_iter().map(|column| (column, None)));
            return Ok(());
        }
        let Some(column) = columns.pop() else { return Ok(()) };
        let (facts, is_default) = (self.expression(value)?, is_default(value));
        self.assume(facts.of_type, column.type_oid);
        let (plain, is_volatile) = if is_default && target.access.is_restricted() {
            self.default_of(column)?
        } else {
            (Node::clone(value), facts.varies == Varies::PerCall)
        };
        if let Some(field) = target.access.field(&column.name).filter(|it| it.update != Predicate::Always) {
            **value = self.written_back(plain, target, column, field)?;
            proposed.push((column, Some(Node::clone(value)).filter(|_| !is_volatile)));
        } else {
            proposed.push((column, Some(plain).filter(|_| !is_volatile && !is_partial)));
        }
        Ok(())
    }

    /// Resolves the column that a SET or INSERT list names, and makes the entry name the table's own.
    pub fn written_column(&mut self, entry: &mut Node, target: &Target<'a>) -> SqlResult<&'a catalog::Column> {
        let Some(written) = build::as_target(entry) else { return Err(unknown_kind(entry)) };
        let column = target.column(&written.name).map_err(self.located(written.location))?;
        written.name.clone_from(&column.name);
        if !written.indirection.is_empty() && target.access.field(&column.name).is_some() {
            return Err(self
                .access
                .denied(format!("write to a part of field \"{}.{}\"", target.relation.name, column.name)));
        }
        for step in &mut written.indirection {
            if let Some(NodeEnum::AIndices(indices)) = &mut step.node {
                self.optional(&mut indices.lidx)?;
                self.optional(&mut indices.uidx)?;
            }
        }
        Ok(column)
    }

    /// ORMs write back every column. A value that equals what the user sees leaves the stored one alone.
    fn written_back(
        &mut self,
        value: Node,
        target: &Target<'a>,
        column: &catalog::Column,
        field: &FieldAccess,
    ) -> SqlResult<Node> {
        let (from, mut values) = self.one_row(vec![build::cast(value, self.wide_type(column))]);
        let kept = self.kept_or_refused(values.pop().unwrap_or_default(), target, column, field)?;
        Ok(build::scalar(build::select(vec![build::target("", kept)], vec![from])))
    }

    fn one_row(&self, values: Vec<Node>) -> (Node, Vec<Node>) {
        let count = values.len();
        let row = build::select(values.into_iter().map(|it| build::target("", it)).collect(), Vec::new());
        self.numbered_columns(build::query(row), &self.made_up("written"), count)
    }

    pub(super) fn kept_or_refused(
        &mut self,
        value: Node,
        target: &Target<'a>,
        column: &catalog::Column,
        field: &FieldAccess,
    ) -> SqlResult<Node> {
        let wide = self.wide_type(column);
        let seen = self.visible_value(target.relation, column, Some(field), &target.row)?.0;
        let [written, seen] = [value.clone(), self.snippets.add(seen)].map(|it| build::cast(it, wide.clone()));
        let [written, seen] = [self.snippets.print_expression(written)?, self.snippets.print_expression(seen)?];
        // Arrays compare with the type's own equality whatever the search path, and take NULL for equal to NULL.
        let same = match self.catalog.has_equality(column.type_oid)
            && self.catalog.element_type(column.type_oid).is_none()
        {
            true => format!("ARRAY[{written}] OPERATOR(pg_catalog.=) ARRAY[{seen}]"),
            false => format!("ARRAY[{written}::pg_catalog.text] OPERATOR(pg_catalog.=) ARRAY[{seen}::pg_catalog.text]"),
        };
        let same = self.snippets.add(same);
        let check = self.check(same, self.field_refusal(target, column, Operation::Update));
        let mut branches = Vec::new();
        if field.update != Predicate::Never {
            let writable = self.predicate_sql(&field.update, &target.row, Form::Value)?;
            branches.push((self.snippets.add(writable), build::cast(value, wide)));
        }
        branches.push((build::null_test(check, NullTestType::IsNull), build::column(&[&target.row, &column.name])));
        Ok(build::case(branches, None))
    }

    /// An update must not move a row to where a grant with `where` would show one of its fields.
    fn keep_fields_hidden(&mut self, target: &Target<'a>, proposed: &Proposed<'a>) -> SqlResult<Vec<Node>> {
        let mut checks = Vec::new();
        for column in &target.relation.columns {
            let Some(read) = target.access.field(&column.name).map(|it| &it.read) else { continue };
            let is_changed = |name: &String| proposed.iter().any(|(it, _)| it.name == *name);
            let inputs = |name: &String| {
                target.relation.column(name).and_then(|it| it.generated_from.clone()).unwrap_or_default()
            };
            if !self.columns_read_by(read)?.iter().any(|name| is_changed(name) || inputs(name).iter().any(is_changed)) {
                continue;
            }
            let action =
                format!("update {} so that field \"{}\" becomes readable", target.named.describe(), column.name);
            let refusal = Check::Denied { action: action.clone(), detail: None };
            let stays_hidden = self.check_proposed(
                target,
                (Predicate::Not(Box::new(read.clone())), refusal),
                proposed,
                Operation::Update,
            )?;
            let otherwise = stays_hidden.unwrap_or_else(|| {
                let why = "Rowgate cannot tell whether it would: the grant's condition reads a value that is volatile, \
                    generated, or set with others from one subquery.";
                self.check(build::boolean(false), Check::Denied { action, detail: Some(why.to_owned()) })
            });
            let readable = self.predicate_sql(read, &target.row, Form::Value)?;
            checks.push(build::case(vec![(self.snippets.add(readable), build::null())], Some(otherwise)));
        }
        Ok(checks)
    }

    /// Only SET sees the old row once WHERE has chosen it, so the checks go into one of its values.
    fn check_before_update(
        &mut self,
        list: &mut [Node],
        target: &Target<'a>,
        proposed: &Proposed<'a>,
        checks: Vec<Node>,
    ) -> SqlResult<()> {
        let mut entries: Vec<_> = list.iter_mut().filter_map(build::as_target).zip(proposed).collect();
        // An identity column may take nothing but DEFAULT.
        entries.sort_by_key(|(entry, _)| entry.val.as_deref().is_some_and(is_default));
        for (entry, (column, _)) in entries {
            let is_whole = entry.indirection.is_empty() && column.generated_from.is_none();
            let value = entry.val.get_or_insert_default();
            if is_whole && !matches!(value.node, Some(NodeEnum::MultiAssignRef(_))) {
                let plain = if is_default(value) { self.default_of(column)?.0 } else { std::mem::take(&mut **value) };
                **value = after(checks, build::cast(plain, self.wide_type(column)));
                return Ok(());
            }
        }
        Err(SqlError::unsupported(format!(
            "this form of SET on {}, where the old row must be checked",
            target.named.describe()
        ))
        .with_hint("Assign at least one whole column by itself."))
    }

    pub fn field_refusal(&self, target: &Target<'a>, column: &catalog::Column, operation: Operation) -> Check {
        Check::Denied {
            action: format!("{operation} field \"{}.{}\"", target.relation.name, column.name),
            detail: None,
        }
    }
}
