//! A cheaper form of the policy for statements that look up one row, or one parent's rows.
//!
//! The server takes longer to plan a policy's joins than to run such a statement. Subqueries that it cannot turn into
//! joins are planned one table at a time. Every form gives the same rows, so a wrong guess costs only time.

use pg_query::protobuf::{self as pb, BoolExprType, SubLinkType};
use pg_query::{Node, NodeEnum};

use super::build::{self, Slot};
use super::walker::{Author, Walker};
use crate::access::Predicate;
use crate::catalog::Relation;
use crate::error::SqlResult;

/// How many rows a policy will be asked about.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Breadth {
    #[default]
    Any,
    /// They agree in all that the policy reads, so the planner can ask about their parent once.
    OneParent,
    OneRow,
}

impl Walker<'_> {
    /// For a statement on one table, before the table is walked.
    pub fn note_equated_columns(&mut self, condition: &Slot) {
        if self.levels.len() != 1 || self.author != Author::Client {
            return;
        }
        let conjuncts = build::as_conjuncts(condition);
        self.level().equated_columns = conjuncts.iter().filter_map(equated_column).map(str::to_owned).collect();
    }

    pub fn choose_breadth(&mut self, relation: &Relation, passes: &Predicate) -> SqlResult<()> {
        let equated_columns = std::mem::take(&mut self.level().equated_columns);
        let are_equated =
            |columns: &[String]| !columns.is_empty() && columns.iter().all(|it| equated_columns.contains(it));
        if are_equated(&relation.primary_key) {
            self.level().breadth = Breadth::OneRow;
        } else if !equated_columns.is_empty() && are_equated(&self.columns_read_by(passes)?) {
            self.level().breadth = Breadth::OneParent;
        }
        Ok(())
    }

    /// Only for a condition, in which NULL counts as false.
    pub fn probe_subqueries(&mut self, condition: &mut Node, breadth: Breadth) {
        if breadth == Breadth::Any || self.compare_with_cached_construct(condition).is_some() {
            return;
        }
        match &mut condition.node {
            Some(NodeEnum::BoolExpr(it)) if it.boolop() != BoolExprType::NotExpr || it.args.iter().all(is_exists) => {
                it.args.iter_mut().for_each(|part| self.probe_subqueries(part, breadth));
            }
            Some(NodeEnum::SubLink(link)) => {
                if breadth == Breadth::OneRow {
                    self.membership_as_exists(link);
                }
                let is_exists = link.sub_link_type() == SubLinkType::ExistsSublink;
                let Some(NodeEnum::SelectStmt(select)) = link.subselect.as_mut().and_then(|it| it.node.as_mut()) else {
                    return;
                };
                // A CTE could go by a construct's name.
                if !is_exists || select.with_clause.is_some() || select.limit_option() != pb::LimitOption::Default {
                    return;
                }
                select.where_clause.iter_mut().for_each(|inner| self.probe_subqueries(inner, Breadth::OneRow));
                if breadth == Breadth::OneRow {
                    (select.limit_offset, select.limit_option) =
                        (build::boxed(build::integer(0)), pb::LimitOption::Count.into());
                }
            }
            _ => {}
        }
    }

    /// Left as it is, `column IN (query)` would read all of the query's rows.
    fn membership_as_exists(&self, link: &mut pb::SubLink) {
        let is_column = matches!(link.testexpr.as_deref(), Some(Node { node: Some(NodeEnum::ColumnRef(it)) }) if !it.fields.iter().any(build::is_star));
        if link.sub_link_type() != SubLinkType::AnySublink || !is_column {
            return;
        }
        let (name, value) = (self.made_up("set"), self.made_up("member"));
        let set = build::derived(
            *link.subselect.take().unwrap_or_default(),
            build::alias(&name, build::words(&[&value])),
            false,
        );
        let member = pb::ColumnRef { fields: build::words(&[&name, &value]), location: -1 };
        let test = pb::AExpr {
            kind: pb::AExprKind::AexprOp.into(),
            name: Some(std::mem::take(&mut link.oper_name))
                .filter(|it| !it.is_empty())
                .unwrap_or_else(|| build::words(&["="])),
            lexpr: link.testexpr.take(),
            rexpr: build::boxed(build::node(NodeEnum::ColumnRef(member))),
            ..Default::default()
        };
        let where_clause = build::boxed(build::node(NodeEnum::AExpr(Box::new(test))));
        link.subselect =
            build::boxed(build::query(pb::SelectStmt { where_clause, ..build::select(Vec::new(), vec![set]) }));
        link.set_sub_link_type(SubLinkType::ExistsSublink);
    }
}

fn is_exists(node: &Node) -> bool {
    matches!(&node.node, Some(NodeEnum::SubLink(link)) if link.sub_link_type() == SubLinkType::ExistsSublink)
}

/// The column in `column = value`.
fn equated_column(conjunct: &Node) -> Option<&str> {
    let Some(NodeEnum::AExpr(test)) = &conjunct.node else { return None };
    let Some(NodeEnum::ColumnRef(column)) = &test.lexpr.as_ref()?.node else { return None };
    let value = match &test.rexpr.as_ref()?.node {
        Some(NodeEnum::TypeCast(cast)) => &cast.arg.as_ref()?.node,
        other => other,
    };
    let is_equality = test.kind() == pb::AExprKind::AexprOp && build::as_words(&test.name) == ["="];
    let is_value = matches!(value, Some(NodeEnum::AConst(_) | NodeEnum::ParamRef(_)));
    column.fields.last().filter(|_| is_equality && is_value).and_then(build::as_word)
}
