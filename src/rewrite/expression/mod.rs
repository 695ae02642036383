//! Walks every kind of expression, and refuses kinds that it does not know.

mod cast;
mod column;
mod document;
mod field;
mod function;
mod missing_function;
mod operator;
mod output_name;
mod overload;
mod safe_list;
mod special_function;
mod subquery;
mod text_search;

use pg_query::protobuf::{self as pb, a_const::Val};
use pg_query::{Node, NodeEnum};

pub use function::EXTREMES;
pub use operator::Comparison;
pub use output_name::output_name;
pub use safe_list::is_safe_pattern;
pub use subquery::JOINS_SAFELY;

use self::field::field_facts;
use super::build::{self, HANDLED, Slot};
use super::facts::{Collated, Facts, Type};
use super::needs::Need;
use super::parse::MAX_PARAMETERS;
use super::scope::Column;
use super::template::Hole;
use super::walker::{Author, Walker};
use crate::catalog::{TypeKind, oids};
use crate::error::{SqlError, SqlResult, sqlstate};

impl Walker<'_> {
    pub fn expression(&mut self, node: &mut Node) -> SqlResult<Facts> {
        let is_column = matches!(node.node, Some(NodeEnum::ColumnRef(_)));
        let (facts, replacement) = self.nested(|walker| walker.replaceable(node))?;
        if let Some(replacement) = replacement {
            *node = replacement;
        }
        Ok(if is_column { facts } else { self.as_its_type_implies(facts) })
    }

    fn as_its_type_implies(&self, facts: Facts) -> Facts {
        match facts.of_type.known().and_then(|oid| self.catalog.type_of(oid)) {
            // A value that is cast to `anyelement` or `unknown` keeps its own type, or takes that of its place.
            Some(it) if it.kind == TypeKind::Pseudo && it.oid != oids::RECORD => {
                Facts { of_type: Type::Unsure, ..facts }
            }
            // A value of type `name`, or of a domain, can bring a collation that nothing in the statement names.
            Some(it) => Facts { collated: facts.collated.with(Collated::by(it.collation.as_ref())), ..facts },
            None => facts,
        }
    }

    pub fn optional(&mut self, slot: &mut Slot) -> SqlResult<Facts> {
        slot.as_mut().map_or(Ok(Facts { of_type: Type::Literal, ..Facts::default() }), |node| self.expression(node))
    }

    pub fn each(&mut self, nodes: &mut [Node]) -> SqlResult<Vec<Facts>> {
        nodes.iter_mut().map(|node| self.expression(node)).collect()
    }

    /// For the lists in which `row.*` spreads into columns: ROW and VALUES.
    pub fn spreading(&mut self, nodes: &mut Vec<Node>) -> SqlResult<Vec<Column>> {
        let mut columns = Vec::with_capacity(nodes.len());
        for mut node in std::mem::take(nodes) {
            let Some((spread, printed)) = self.spread(&mut node)? else {
                columns.push(Column::new("", self.expression(&mut node)?));
                nodes.push(node);
                continue;
            };
            columns.extend(spread);
            let value = |mut it: Node| {
                build::as_target(&mut it).and_then(|target| target.val.take()).map_or(it, |value| *value)
            };
            nodes.extend(printed.unwrap_or_else(|| vec![node]).into_iter().map(value));
        }
        Ok(columns)
    }

    /// Writes `source.*` as `source.a, source.b`, where each column has a name of its own. The list is still to be walked.
    pub fn spell_out_stars(&self, nodes: &mut Vec<Node>) -> SqlResult<()> {
        for node in std::mem::take(nodes) {
            let row = match &node.node {
                Some(NodeEnum::ColumnRef(it)) if it.fields.last().is_some_and(build::is_star) => {
                    build::as_words(&it.fields)
                }
                _ => Vec::new(),
            };
            let item = if row.is_empty() { None } else { Some(self.item(self.named_item(&row)?)?) };
            match item.filter(|item| item.columns.iter().all(|it| !it.is_wildcard && item.find(&it.name).is_ok())) {
                Some(item) => {
                    nodes.extend(item.columns.iter().map(|it| build::column(&[&row[..], &[&it.name]].concat())))
                }
                None => nodes.push(node),
            }
        }
        Ok(())
    }

    /// None unless the node is `*`, `name.*` or `(value).*`.
    #[expect(clippy::type_complexity, reason = "the same pair that `star` returns")]
    pub fn spread(&mut self, node: &mut Node) -> SqlResult<Option<(Vec<Column>, Option<Vec<Node>>)>> {
        self.simplify_field_access(node)?;
        match &mut node.node {
            Some(NodeEnum::ColumnRef(reference)) if reference.fields.last().is_some_and(build::is_star) => {
                let here = self.located(reference.location);
                self.star(reference).map(Some).map_err(here)
            }
            Some(NodeEnum::AIndirection(access)) if access.indirection.last().is_some_and(build::is_star) => {
                let facts = self.indirection(access)?;
                let columns = match facts.of_type.known().and_then(|oid| self.catalog.composite(oid)) {
                    Some(row) => {
                        row.columns.iter().map(|it| Column::new(&it.name, field_facts(it, facts.clone()))).collect()
                    }
                    None => vec![Column::wildcard(facts)],
                };
                self.count_columns(columns.len())?;
                Ok(Some((columns, None)))
            }
            _ => Ok(None),
        }
    }

    fn replaceable(&mut self, node: &mut Node) -> SqlResult<(Facts, Option<Node>)> {
        self.simplify_field_access(node)?;
        self.compare_with_cached_construct(node);
        match &mut node.node {
            Some(NodeEnum::ColumnRef(reference)) => {
                let here = self.located(reference.location);
                self.column_reference(reference).map_err(here)
            }
            Some(NodeEnum::AConst(constant)) => Ok((constant_facts(constant), self.literal_hole(constant))),
            Some(NodeEnum::ParamRef(parameter)) => self.parameter(parameter),
            Some(NodeEnum::FuncCall(call)) => self.function(call),
            Some(NodeEnum::AExpr(_)) => Ok((self.operator_expression(node)?.facts, None)),
            Some(NodeEnum::SubLink(_)) => Ok((self.subquery_expression(node)?, None)),
            _ => Ok((self.in_place(node)?, None)),
        }
    }

    fn in_place(&mut self, node: &mut Node) -> SqlResult<Facts> {
        let boolean = Type::Known(oids::BOOL);
        Ok(match &mut node.node {
            Some(NodeEnum::BoolExpr(it)) => Facts::of(boolean, self.each(&mut it.args)?),
            Some(NodeEnum::NullTest(it)) => Facts::of(boolean, [self.optional(&mut it.arg)?]),
            Some(NodeEnum::BooleanTest(it)) => Facts::of(boolean, [self.optional(&mut it.arg)?]),
            Some(NodeEnum::TypeCast(it)) => self.cast(it)?,
            Some(NodeEnum::CollateClause(it)) => self.collate(it)?,
            Some(NodeEnum::CaseExpr(it)) => self.case(it)?,
            Some(NodeEnum::CoalesceExpr(it)) => {
                let parts = self.each(&mut it.args)?;
                self.one_of(parts)
            }
            Some(NodeEnum::MinMaxExpr(it)) => {
                let parts = self.each(&mut it.args)?;
                let facts = self.one_of(parts);
                self.risky(facts)
            }
            Some(NodeEnum::AArrayExpr(it)) => self.array(it)?,
            Some(NodeEnum::RowExpr(it)) => {
                let parts = self.spreading(&mut it.args)?.into_iter().map(|it| it.facts);
                Facts::of(Type::Known(oids::RECORD), parts.chain([Facts::per_run(Type::Unsure)]))
            }
            Some(NodeEnum::AIndirection(it)) => self.indirection(it)?,
            Some(NodeEnum::NamedArgExpr(it)) => {
                self.snippets.quote(&mut it.name);
                self.optional(&mut it.arg)?
            }
            Some(NodeEnum::GroupingFunc(it)) => {
                // Its arguments must be grouped by in the client's own words.
                let outer = self.level().after_grouping.take();
                self.each(&mut it.args)?;
                self.level().after_grouping = outer;
                Facts::per_run(Type::Known(oids::INT4))
            }
            Some(NodeEnum::SqlvalueFunction(it)) => Facts::per_run(sql_value_type(it.op())),
            Some(NodeEnum::MergeSupportFunc(_)) => Facts::per_run(Type::Known(oids::TEXT)),
            Some(NodeEnum::SetToDefault(_)) => Facts::per_run(Type::Unsure),
            _ => self.with_fixed_literals(|walker| walker.document_expression(node))?,
        })
    }

    /// Leaves the literal out of the plan, which then serves statements that differ only there.
    fn literal_hole(&mut self, constant: &pb::AConst) -> Option<Node> {
        let start = usize::try_from(constant.location).ok().filter(|_| self.author == Author::Client)?;
        let position = self.literal_starts.binary_search(&start).ok()?;
        Some(self.snippets.add(Hole::Literal(position).mark()))
    }

    fn parameter(&mut self, parameter: &mut pb::ParamRef) -> SqlResult<(Facts, Option<Node>)> {
        let here = self.located(std::mem::replace(&mut parameter.location, HANDLED));
        let missing = || {
            here(SqlError::new(sqlstate::UNDEFINED_PARAMETER, format!("there is no parameter ${}", parameter.number)))
        };
        let number = usize::try_from(parameter.number)
            .ok()
            .filter(|it| (1..=MAX_PARAMETERS).contains(it) || self.author == Author::Policy)
            .ok_or_else(missing)?;
        if self.author == Author::Policy {
            return self.placeholder(number).map(|(facts, node)| (facts, Some(node)));
        }
        self.findings.parameters = self.findings.parameters.max(number);
        let of_type = match self.request.parameter_types.get(number - 1) {
            Some(&oid) if oid != 0 && oid != oids::UNKNOWN => Type::Known(oid),
            _ if self.needs.has(Need::DistrustParameter(number)) => Type::Unsure,
            _ => {
                self.parameters.entry(number).or_default().count += 1;
                Type::Parameter(number)
            }
        };
        Ok((Facts::per_run(of_type), None))
    }

    /// Notes the type that a parameter without one is taken to have here.
    pub fn assume(&mut self, of_type: Type, oid: crate::catalog::Oid) {
        if let Type::Parameter(number) = of_type {
            self.parameters.entry(number).or_default().assumed.push(oid);
        }
    }

    fn collate(&mut self, clause: &mut pb::CollateClause) -> SqlResult<Facts> {
        let is_plain = matches!(build::as_words(&clause.collname).last(), Some(&("C" | "POSIX" | "default")));
        let collated = if is_plain { Collated::Specially(None) } else { Collated::Unpredictably(None) };
        Ok(Facts { collated, omitted: false, is_stored: false, ..self.optional(&mut clause.arg)? })
    }

    fn case(&mut self, case: &mut pb::CaseExpr) -> SqlResult<Facts> {
        let subject = case.arg.as_mut().map(|it| self.expression(it)).transpose()?;
        let (mut conditions, mut results) = (Facts::default(), Vec::new());
        for branch in &mut case.args {
            let Some(NodeEnum::CaseWhen(branch)) = &mut branch.node else { return Err(unknown_kind(branch)) };
            let condition = self.optional(&mut branch.expr)?;
            conditions.absorb(match &subject {
                Some(subject) => self.implied_comparison("=", subject.clone(), condition)?,
                None => condition,
            });
            results.push(self.optional(&mut branch.result)?);
        }
        results.push(self.optional(&mut case.defresult)?);
        let mut facts = self.one_of(results);
        facts.absorb(Facts { collated: Collated::ByDefault, ..conditions });
        Ok(facts)
    }

    fn array(&mut self, array: &mut pb::AArrayExpr) -> SqlResult<Facts> {
        let parts = self.each(&mut array.elements)?;
        let mut facts = self.one_of(parts);
        let element = facts.of_type.known().filter(|oid| self.catalog.element_type(*oid).is_none());
        facts.of_type = element.and_then(|oid| self.catalog.array_type(oid)).map_or(Type::Unsure, Type::Known);
        // Arrays of arrays fail where the lengths differ.
        Ok(if element.is_some() { facts } else { self.risky(facts) })
    }

    /// Values that are brought to one type, as the branches of CASE and UNION are.
    pub fn one_of(&mut self, parts: Vec<Facts>) -> Facts {
        let mut common = None;
        let mut is_safe = true;
        for part in parts.iter().filter(|it| !it.of_type.adapts()) {
            let widened = |known| safe_list::common_type(self.catalog, common.unwrap_or(known), known);
            common = part.of_type.known().and_then(widened);
            if common.is_none() {
                is_safe = false;
                break;
            }
        }
        let of_type = common.or(Some(oids::TEXT).filter(|_| is_safe));
        // Beside a domain, a string is cast to the domain's base type.
        let has_strings = parts.iter().any(|it| it.of_type.adapts());
        let of_type = of_type.map(|oid| if has_strings { self.catalog.base_type(oid) } else { oid });
        if let Some(oid) = of_type {
            parts.iter().for_each(|part| self.assume(part.of_type, oid));
        }
        let varies = parts.iter().map(Facts::varies_once_converted).max().unwrap_or_default();
        let facts = Facts::of(of_type.map_or(Type::Unsure, Type::Known), parts);
        if is_safe { facts } else { self.risky(Facts { varies, ..facts }) }
    }
}

pub fn unknown_kind(node: &Node) -> SqlError {
    SqlError::unsupported(format!("this kind of SQL here ({})", build::kind_name(node)))
}

pub fn constant_facts(constant: &pb::AConst) -> Facts {
    match &constant.val {
        Some(Val::Ival(_)) => Facts::typed(oids::INT4),
        Some(Val::Fval(number)) if number.fval.parse::<i32>().is_ok() => Facts::typed(oids::INT4),
        Some(Val::Fval(number)) if number.fval.parse::<i64>().is_ok() => Facts::typed(oids::INT8),
        Some(Val::Fval(number)) if !number.fval.contains(['x', 'X', 'o', 'O', 'b', 'B', '_']) => {
            Facts::typed(oids::NUMERIC)
        }
        Some(Val::Boolval(_)) => Facts::typed(oids::BOOL),
        Some(Val::Fval(_) | Val::Bsval(_)) => Facts::default(),
        Some(Val::Sval(_)) | None => Facts { of_type: Type::Literal, ..Facts::default() },
    }
}

fn sql_value_type(operation: pb::SqlValueFunctionOp) -> Type {
    use pb::SqlValueFunctionOp as Op;
    match operation {
        Op::SvfopCurrentDate => Type::Known(oids::DATE),
        Op::SvfopCurrentTimestamp | Op::SvfopCurrentTimestampN => Type::Known(oids::TIMESTAMPTZ),
        Op::SvfopLocaltimestamp | Op::SvfopLocaltimestampN => Type::Known(oids::TIMESTAMP),
        Op::SvfopCurrentRole
        | Op::SvfopCurrentUser
        | Op::SvfopUser
        | Op::SvfopSessionUser
        | Op::SvfopCurrentCatalog
        | Op::SvfopCurrentSchema => Type::Known(oids::NAME),
        _ => Type::Unsure,
    }
}
