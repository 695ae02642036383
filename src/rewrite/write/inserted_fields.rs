//! The rules for giving a protected field its value in a new row.
//!
//! ORMs send every column, so a user who may not fill a field may still give it NULL, and the row gets the column's
//! default. For a user who may fill it, NULL is a value like any other.

use pg_query::Node;
use pg_query::protobuf::{self as pb, NullTestType};

use super::assignments::is_default;
use super::checks::{Proposed, after};
use super::target::Target;
use crate::access::Predicate;
use crate::catalog;
use crate::error::SqlResult;
use crate::policy::Operation::Insert;
use crate::rewrite::build;
use crate::rewrite::fragment::{Form, parse_type};
use crate::rewrite::walker::Walker;

/// One of the columns that a statement fills.
#[derive(Clone, Copy)]
pub struct Filled<'a> {
    pub column: &'a catalog::Column,
    /// Its value is the whole column's, and comes out the same if it is computed again.
    pub is_repeatable: bool,
}

impl<'a> Walker<'a> {
    /// Applies the rules to the values of one new row. `may_update` is for an upsert.
    pub fn inserted_row(
        &mut self,
        values: &mut [Node],
        filled: &[Filled<'a>],
        target: &Target<'a>,
        may_update: bool,
    ) -> SqlResult<()> {
        let mut replaced = Vec::new();
        for (position, (value, Filled { column, .. })) in values.iter().zip(filled).enumerate() {
            let rows = target.access.field(&column.name).map_or(&Predicate::Always, |it| &it.insert);
            let given = || build::cast(value.clone(), self.wide_type(column));
            match rows {
                Predicate::Always => {}
                _ if is_default(value) => {}
                Predicate::Never => {
                    let is_null = build::null_test(given(), NullTestType::IsNull);
                    let check = self.check(is_null, self.field_refusal(target, column, Insert));
                    replaced.push((position, after(vec![check], self.wide_default(column)?)));
                }
                // An upsert must match the grant's `where` whatever its value, so its NULL is always meant.
                _ if may_update || column.default_sql.is_none() || self.snippets.is_literal(value) => {}
                _ => {
                    let given = given();
                    if let Some(misses) = self.misses_grant(rows, values, filled, target)? {
                        let default = build::case(vec![(misses, self.wide_default(column)?)], None);
                        replaced.push((position, build::coalesce(vec![given, default])));
                    }
                }
            }
        }
        for (position, value) in replaced {
            values.get_mut(position).into_iter().for_each(|it| *it = value.clone());
        }
        Ok(())
    }

    fn wide_default(&mut self, column: &catalog::Column) -> SqlResult<Node> {
        Ok(build::cast(self.default_of(column)?.0, self.wide_type(column)))
    }

    /// Whether the new row will fail a field grant's `where`. None if its values do not tell, as with
    /// `VALUES (nextval('ids'), NULL)` under `where: id < 10`. The NULL then stays, and the stored row is checked.
    fn misses_grant(
        &mut self,
        grant: &Predicate,
        values: &[Node],
        filled: &[Filled<'a>],
        target: &Target<'a>,
    ) -> SqlResult<Option<Node>> {
        let mut proposed = Proposed::new();
        for (value, Filled { column, is_repeatable }) in values.iter().zip(filled) {
            let known = match is_default(value) {
                true => self.stable_default(column)?,
                false => is_repeatable.then(|| value.clone()),
            };
            proposed.push((column, known));
        }
        let row = self.made_up("proposed");
        let Some(from) = self.proposed_row(target, grant, &proposed, Insert, &row)? else { return Ok(None) };
        // A trigger may yet fill the column that leaves the condition NULL.
        let has_trigger = self.catalog.family(target.relation).iter().any(|it| it.has_before_trigger);
        let test = if has_trigger { "IS FALSE" } else { "IS NOT TRUE" };
        let matches = self.predicate_sql(grant, &row, Form::Value)?;
        let misses = self.snippets.add(format!("({matches} {test})"));
        Ok(Some(build::scalar(build::select(vec![build::target("", misses)], vec![from]))))
    }

    /// Checks for RETURNING. A grant with `where` lets the field be filled only on rows that match, and any other row
    /// must hold the column's default.
    pub fn conditional_field_checks(
        &mut self,
        target: &Target<'a>,
        columns: &[&'a catalog::Column],
        may_be_old_row: bool,
    ) -> SqlResult<Vec<Node>> {
        let mut checks = Vec::new();
        for column in columns {
            let rows = target.access.field(&column.name).map(|it| &it.insert);
            let Some(rows) = rows.filter(|it| !matches!(it, Predicate::Always | Predicate::Never)) else { continue };
            let matches = self.predicate_sql(rows, &target.row, Form::Value)?;
            let mut holds = vec![self.snippets.add(matches)];
            // On an old row, the stored value is not the user's to learn about.
            if !may_be_old_row {
                holds.push(self.holds_default(target, column)?);
            }
            let holds = build::connect(pb::BoolExprType::OrExpr, holds).unwrap_or_default();
            checks.push(self.check(holds, self.field_refusal(target, column, Insert)));
        }
        Ok(checks)
    }

    fn holds_default(&mut self, target: &Target<'a>, column: &catalog::Column) -> SqlResult<Node> {
        let Some(default) = self.stable_default(column)? else { return Ok(build::boolean(false)) };
        let default = self.snippets.print_expression(build::cast(default, parse_type(&self.type_sql(column))?))?;
        let stored = self.snippets.print_expression(build::column(&[&target.row, &column.name]))?;
        // Arrays take NULL for equal to NULL.
        let mut same =
            format!("ARRAY[{stored}::pg_catalog.text] OPERATOR(pg_catalog.=) ARRAY[{default}::pg_catalog.text]");
        // A setting can round the text of a float.
        if self.catalog.has_equality(column.type_oid) {
            same += &format!(" AND ARRAY[{stored}] OPERATOR(pg_catalog.=) ARRAY[{default}]");
        }
        Ok(self.snippets.add(format!("({same})")))
    }
}
