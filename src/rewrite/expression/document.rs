//! The SQL/XML and SQL/JSON expressions. Each of them counts as able to fail.

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::unknown_kind;
use crate::error::SqlResult;
use crate::rewrite::facts::{Facts, Type, Varies};
use crate::rewrite::walker::Walker;

impl Walker<'_> {
    pub fn document_expression(&mut self, node: &mut Node) -> SqlResult<Facts> {
        let (parts, output) = match &mut node.node {
            Some(NodeEnum::XmlExpr(it)) => {
                let mut parts = self.each(&mut it.args)?;
                for argument in &mut it.named_args {
                    let Some(NodeEnum::ResTarget(named)) = &mut argument.node else {
                        return Err(unknown_kind(argument));
                    };
                    if named.name.is_empty()
                        && named.val.as_ref().is_some_and(|it| matches!(it.node, Some(NodeEnum::ColumnRef(_))))
                    {
                        // The element is named after the column, which may be printed as something else.
                        named.name = named.val.as_deref().and_then(super::output_name).unwrap_or_default();
                    }
                    parts.push(self.optional(&mut named.val)?);
                }
                (parts, None)
            }
            Some(NodeEnum::XmlSerialize(it)) => (vec![self.optional(&mut it.expr)?], it.type_name.as_mut()),
            Some(NodeEnum::JsonValueExpr(it)) => (vec![self.json_value(Some(it))?], None),
            Some(NodeEnum::JsonKeyValue(it)) => (self.json_pair(Some(it))?, None),
            Some(NodeEnum::JsonArgument(it)) => (vec![self.json_value(it.val.as_deref_mut())?], None),
            Some(NodeEnum::JsonIsPredicate(it)) => (vec![self.optional(&mut it.expr)?], None),
            Some(NodeEnum::JsonObjectConstructor(it)) => (self.each(&mut it.exprs)?, returned(&mut it.output)),
            Some(NodeEnum::JsonArrayConstructor(it)) => (self.each(&mut it.exprs)?, returned(&mut it.output)),
            Some(NodeEnum::JsonArrayQueryConstructor(it)) => {
                (vec![self.subquery(&mut it.query, false)?.0], returned(&mut it.output))
            }
            Some(NodeEnum::JsonParseExpr(it)) => {
                (vec![self.json_value(it.expr.as_deref_mut())?], returned(&mut it.output))
            }
            Some(NodeEnum::JsonScalarExpr(it)) => (vec![self.optional(&mut it.expr)?], returned(&mut it.output)),
            Some(NodeEnum::JsonSerializeExpr(it)) => {
                (vec![self.json_value(it.expr.as_deref_mut())?], returned(&mut it.output))
            }
            Some(NodeEnum::JsonFuncExpr(it)) => {
                let mut parts = self.each(&mut it.passing)?;
                parts.extend([self.json_value(it.context_item.as_deref_mut())?, self.optional(&mut it.pathspec)?]);
                parts.extend(self.json_behaviours([&mut it.on_empty, &mut it.on_error])?);
                (parts, returned(&mut it.output))
            }
            Some(NodeEnum::JsonObjectAgg(it)) => {
                let arguments = &mut it.arg;
                self.json_aggregate(it.constructor.as_deref_mut(), |walker| walker.json_pair(arguments.as_deref_mut()))?
            }
            Some(NodeEnum::JsonArrayAgg(it)) => {
                let argument = &mut it.arg;
                self.json_aggregate(it.constructor.as_deref_mut(), |walker| {
                    Ok(vec![walker.json_value(argument.as_deref_mut())?])
                })?
            }
            _ => return Err(unknown_kind(node)),
        };
        let mut facts = Facts::of(self.optional_type(output)?, parts);
        facts.varies = facts.varies.max(Varies::PerRun);
        Ok(self.risky(facts))
    }

    pub fn json_value(&mut self, value: Option<&mut pb::JsonValueExpr>) -> SqlResult<Facts> {
        value.map_or(Ok(Facts::per_run(Type::Unsure)), |it| self.optional(&mut it.raw_expr))
    }

    fn json_pair(&mut self, pair: Option<&mut pb::JsonKeyValue>) -> SqlResult<Vec<Facts>> {
        let Some(pair) = pair else { return Ok(Vec::new()) };
        Ok(vec![self.optional(&mut pair.key)?, self.json_value(pair.value.as_deref_mut())?])
    }

    pub fn json_behaviours<const N: usize>(
        &mut self,
        behaviours: [&mut Option<Box<pb::JsonBehavior>>; N],
    ) -> SqlResult<Vec<Facts>> {
        behaviours.into_iter().flatten().map(|it| self.optional(&mut it.expr)).collect()
    }

    fn json_aggregate<'n>(
        &mut self,
        aggregate: Option<&'n mut pb::JsonAggConstructor>,
        arguments: impl FnOnce(&mut Self) -> SqlResult<Vec<Facts>>,
    ) -> SqlResult<(Vec<Facts>, Option<&'n mut pb::TypeName>)> {
        let Some(aggregate) = aggregate else { return Ok((arguments(self)?, None)) };
        self.choices += 1;
        let outer = if aggregate.over.is_none() { self.level().after_grouping.take() } else { None };
        let mut parts = arguments(self)?;
        parts.push(self.optional(&mut aggregate.agg_filter)?);
        for key in self.sort_keys(&mut aggregate.agg_order)? {
            self.compared_early(&key);
        }
        match &mut aggregate.over {
            Some(window) => self.window(window)?,
            None => self.level().after_grouping = outer,
        }
        Ok((parts, returned(&mut aggregate.output)))
    }
}

fn returned(output: &mut Option<pb::JsonOutput>) -> Option<&mut pb::TypeName> {
    output.as_mut()?.type_name.as_mut()
}
