//! Writing several columns from one row.

use pg_query::protobuf::{self as pb, a_const::Val};
use pg_query::{Node, NodeEnum};

use super::assignments::is_default;
use super::target::Target;
use crate::access::Predicate;
use crate::catalog;
use crate::error::{SqlError, SqlResult};
use crate::rewrite::build::{self, is_spread};
use crate::rewrite::walker::Walker;

impl<'a> Walker<'a> {
    /// `SET (a, b) = (SELECT ...)`. A subquery without a row writes NULLs, so the rule must run then too.
    pub(super) fn row_assignment(
        &mut self,
        source: &mut Node,
        columns: &[&catalog::Column],
        target: &Target<'a>,
    ) -> SqlResult<()> {
        let rule =
            |column: &catalog::Column| target.access.field(&column.name).filter(|it| it.update != Predicate::Always);
        let is_protected = columns.iter().any(|it| rule(it).is_some());
        if let Some(NodeEnum::RowExpr(row)) = &mut source.node
            && is_protected
            && !row.args.iter().any(is_default)
        {
            for (value, place) in places(row.args.iter_mut().collect(), columns.len()) {
                if let Some(column) = columns.get(place).filter(|_| is_untyped(value)) {
                    *value = build::cast(std::mem::take(value), self.wide_type(column));
                }
            }
            let values = std::mem::take(&mut row.args).into_iter().map(|it| build::target("", it));
            *source = build::scalar(build::select(values.collect(), Vec::new()));
        }
        let Some(NodeEnum::SubLink(link)) = &mut source.node else {
            if is_protected {
                return Err(SqlError::unsupported("assigning a protected field from this kind of row"));
            }
            return self.expression(source).map(drop);
        };
        let given = self.subquery(&mut link.subselect, false)?.1;
        if !is_protected {
            return Ok(());
        }
        let mut query = *link.subselect.take().unwrap_or_default();
        if given.iter().any(|it| it.is_wildcard) {
            query = self.of_width(query, columns.len());
        } else if given.len() != columns.len() {
            return Err(SqlError::syntax("number of columns does not match number of values"));
        }
        let (rows, values) = self.numbered_columns(query, &self.made_up("written"), columns.len());
        let mut targets = Vec::new();
        for (column, value) in columns.iter().zip(values) {
            targets.push(build::target(
                "",
                match rule(column) {
                    Some(field) => self.kept_or_refused(value, target, column, field)?,
                    None => value,
                },
            ));
        }
        let join =
            build::join(pb::JoinType::JoinLeft, build::empty_row(&self.made_up("one")), rows, build::boolean(true));
        link.subselect = build::boxed(build::query(build::select(targets, vec![join])));
        Ok(())
    }
}

/// Turns `(a, b) = (1, 2)` into `a = 1, b = 2`.
pub fn split_row_assignments(list: &mut [Node]) {
    for value in list.iter_mut().filter_map(build::as_target).filter_map(|it| it.val.as_deref_mut()) {
        if let Some(NodeEnum::MultiAssignRef(multi)) = &mut value.node
            && let Some(NodeEnum::RowExpr(row)) = multi.source.as_mut().and_then(|it| it.node.as_mut())
            && usize::try_from(multi.ncolumns) == Ok(row.args.len())
            && !row.args.iter().any(is_spread)
            && let Some(own) = usize::try_from(multi.colno - 1).ok().and_then(|position| row.args.get_mut(position))
        {
            *value = std::mem::take(own);
        }
    }
}

/// Where each value lands in a row of `width` columns. That is not known of one between two stars.
pub fn places(values: Vec<&mut Node>, width: usize) -> impl Iterator<Item = (&mut Node, usize)> {
    let count = values.len();
    let first = values.iter().position(|it| is_spread(it)).unwrap_or(count);
    let last = values.iter().rposition(|it| is_spread(it)).unwrap_or(count);
    values.into_iter().enumerate().filter_map(move |(position, value)| match position {
        _ if position < first => Some((value, position)),
        _ if position > last => Some((value, width.checked_sub(count - position)?)),
        _ => None,
    })
}

/// In a subquery, it would become text before it met its column.
fn is_untyped(value: &Node) -> bool {
    matches!(
        &value.node,
        Some(NodeEnum::ParamRef(_) | NodeEnum::AConst(pb::AConst { val: None | Some(Val::Sval(_)), .. }))
    )
}
