//! Function calls: which function the server will pick, and whether the user may run it.

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::{safe_list, unknown_kind};
use crate::catalog::{Function, FunctionKind, Oid, TypeKind, Volatility, oids};
use crate::error::{SqlError, SqlResult};
use crate::rewrite::build::{self, HANDLED};
use crate::rewrite::facts::{Facts, Origin, Type, Varies};
use crate::rewrite::walker::{Author, Walker};

/// Aggregates that only compare.
pub const EXTREMES: [&str; 5] = ["min", "max", "bool_and", "bool_or", "every"];

impl<'a> Walker<'a> {
    pub fn function(&mut self, call: &mut pb::FuncCall) -> SqlResult<(Facts, Option<Node>)> {
        if let Some(special) = self.special_function(call)? {
            return Ok(special);
        }
        Ok((self.ordinary_call(call)?.0, None))
    }

    /// Also returns the functions that the server might pick.
    pub fn ordinary_call(&mut self, call: &mut pb::FuncCall) -> SqlResult<(Facts, Vec<&'a Function>)> {
        if let Some(called) = self.sequence_data(call)? {
            return Ok(called);
        }
        let is_aggregate = self.is_aggregate(call)?;
        let outer = if is_aggregate { self.level().after_grouping.take() } else { None };
        let arguments = match (build::as_words(&call.funcname).last(), call.args.as_mut_slice()) {
            // The configuration decides whether the call is safe, so the plan must not serve others.
            (Some(&"to_tsvector"), [configuration, text]) => {
                vec![self.with_fixed_literals(|walker| walker.expression(configuration))?, self.expression(text)?]
            }
            // The name decides whether the call is allowed.
            (Some(&"current_setting"), arguments) => self.with_fixed_literals(|walker| walker.each(arguments))?,
            _ => self.each(&mut call.args)?,
        };
        let filter = self.optional(&mut call.agg_filter)?;
        let mut keys = self.sort_keys(&mut call.agg_order)?;
        if is_aggregate {
            self.level().after_grouping = outer;
            self.note_aggregate(call);
        }
        if call.agg_distinct {
            keys.extend(arguments.iter().cloned());
        }
        keys.iter().for_each(|key| self.compared_early(key));
        if let Some(window) = &mut call.over {
            self.window(window)?;
        }
        let failing = arguments.first().filter(|it| is_aggregate && it.fallible && call.agg_filter.is_none()).cloned();
        let (mut facts, functions) = self.resolved_call(call, arguments)?;
        let is_orderless = |it: &&Function| it.name.name == "count" || EXTREMES.contains(&it.name.name.as_str());
        self.choices += usize::from(call.over.is_some() || is_aggregate && !functions.iter().all(is_orderless));
        if call.agg_distinct || !call.agg_order.is_empty() {
            // The rows may be sorted by the arguments as the aggregate converts them.
            self.computed_early(&facts);
        }
        if let Some(argument) = failing {
            self.guard_aggregate(call, &functions, &argument)?;
        }
        if is_aggregate || call.over.is_some() {
            // No condition on the result reaches the rows below, unless the aggregate belongs to an outer query.
            facts.absorb(filter);
            let level = self.level_number();
            let is_outer = facts.items().next().is_some() && facts.items().all(|read| read.level < level);
            facts.reads.retain(|read| read.level < level || matches!(read.from, Origin::Item(_)));
            (facts.fallible, facts.varies) = (facts.fallible && is_outer, Varies::PerRun);
        }
        Ok((facts, functions))
    }

    pub fn is_aggregate(&self, call: &pb::FuncCall) -> SqlResult<bool> {
        let (schema, name) = self.split_name(&build::as_words(&call.funcname))?;
        Ok(call.over.is_none() && self.visible_functions(schema, name).any(|it| it.kind == FunctionKind::Aggregate))
    }

    /// Checks a call whose arguments have been walked, and names its schema.
    pub fn resolved_call(
        &mut self,
        call: &mut pb::FuncCall,
        arguments: Vec<Facts>,
    ) -> SqlResult<(Facts, Vec<&'a Function>)> {
        let here = self.located(std::mem::replace(&mut call.location, HANDLED));
        let written = build::as_words(&call.funcname);
        let (schema, name) = self.split_name(&written)?;
        let is_positional = !call.func_variadic
            && !call.agg_within_group
            && !call.args.iter().any(|it| matches!(it.node, Some(NodeEnum::NamedArgExpr(_))));
        let types: Vec<Type> =
            arguments.iter().map(|it| if is_positional { it.of_type } else { Type::Unsure }).collect();
        let count = types.len() + if call.agg_within_group { call.agg_order.len() } else { 0 };
        let named: Vec<&Function> = self.visible_functions(schema, name).collect();
        let exact = named.iter().find(|it| {
            !it.variadic
                && it.arguments.iter().map(|oid| Type::Known(*oid)).eq(types.iter().copied())
                && count == types.len()
        });
        let mut possible: Vec<&Function> = match exact {
            Some(exact) => vec![exact],
            None => named.iter().copied().filter(|it| it.accepts(count) && self.might_take(it, &types)).collect(),
        };
        let is_unmatched = possible.is_empty();
        if is_unmatched {
            // The server reads `f(x)` as a cast or as the field `x.f` too, or else says what is wrong.
            let is_type = self.path().schemas(schema).any(|schema| self.catalog.type_in(schema, name).is_some());
            let is_field = matches!(types.as_slice(), [Type::Known(oid)] if *oid == oids::RECORD || self.catalog.composite(*oid).is_some());
            if named.is_empty() && !(count == 1 && (is_type || is_field)) {
                return Err(here(self.missing_function(call, &arguments)));
            }
            possible = named;
        }
        if let Some(closed) = possible.iter().copied().find(|it| self.is_closed(it)) {
            // An overload of the database's own must not take a built-in function away from everyone.
            possible.retain(|it| it.name.schema == "pg_catalog" && closed.name.schema != "pg_catalog");
            if possible.is_empty() || is_unmatched || !possible.iter().all(|it| self.access.may_call(it)) {
                return Err(self.access.denied_function(closed));
            }
            call.funcname = build::words(&["pg_catalog", name.to_owned().as_str()]);
        } else if let Some(first) = possible.first().filter(|_| !is_unmatched) {
            if possible.iter().all(|it| it.name == first.name) {
                if self.spells_out(&first.name.schema) {
                    call.funcname = build::words(&[&first.name.schema, &first.name.name]);
                }
            } else if self.author != Author::Client && !self.request.path.is_usual() {
                return Err(SqlError::unsupported(format!(
                    "this search_path, which changes what {name}() means in a policy or view"
                )));
            }
        }
        let (schema, name) = self.split_name(&build::as_words(&call.funcname))?;
        if self.visible_functions(schema, name).any(|it| it.accepts(count) && self.is_closed(it)) {
            call.args.iter_mut().zip(types).for_each(|(argument, of_type)| self.hold_to_type(argument, of_type));
        }
        if let Some(name) = call.args.first_mut().filter(|_| self.reads_setting(&possible)) {
            self.keep_from_private_settings(name)?;
        }
        // The printer trusts the arguments of EXTRACT, TRIM and the like to have the shapes that it expects.
        call.set_funcformat(pb::CoercionForm::CoerceExplicitCall);
        self.findings.note_calls(&possible);
        // These are marked stable, but change once the transaction has an id.
        self.is_unsteady |= possible.iter().any(|it| it.name.name.ends_with("_if_assigned"));
        Ok((self.call_facts(if is_unmatched { &[] } else { &possible }, &call.args, arguments), possible))
    }

    pub(super) fn is_closed(&self, function: &Function) -> bool {
        self.author != Author::Policy && !self.access.may_call(function)
    }

    fn call_facts(&mut self, possible: &[&Function], written: &[Node], arguments: Vec<Facts>) -> Facts {
        let types: Vec<Type> = arguments.iter().map(|it| it.of_type).collect();
        let is_text = |of_type: &Type| {
            of_type.adapts()
                || of_type.known().is_some_and(|oid| matches!(self.catalog.base_type(oid), oids::TEXT | oids::VARCHAR))
        };
        // Among overloads, the server takes strings as text.
        let as_text = possible.iter().find(|it| {
            it.arguments.len() == types.len()
                && it
                    .arguments
                    .iter()
                    .zip(&types)
                    .all(|(oid, of_type)| *of_type == Type::Known(*oid) || *oid == oids::TEXT && is_text(of_type))
        });
        let possible = as_text.map_or(possible, std::slice::from_ref);
        self.request.note_candidates(possible.iter().map(|it| it.oid));
        let of_type = possible
            .first()
            .and_then(|first| self.return_type(first, &types))
            .filter(|oid| possible.iter().all(|it| self.return_type(it, &types) == Some(*oid)));
        let is_safe = !possible.is_empty()
            && possible.iter().all(|it| match it.name.name.as_str() {
                _ if !it.is_builtin() => false,
                "count" => true,
                name if it.kind == FunctionKind::Aggregate => {
                    EXTREMES.contains(&name) && types.iter().all(|it| self.compares_safely(*it))
                }
                "now" | "statement_timestamp" | "transaction_timestamp" | "row_number" | "rank" | "dense_rank" => true,
                "unnest" => types.iter().all(|it| it.known().is_some()),
                "to_tsvector" => matches!((written, arguments.as_slice()), ([configuration, _], [_, text])
                    if self.has_text_search_index(configuration, text)),
                _ => safe_list::is_safe_text_function(it) && matches!(types.as_slice(), [only] if is_text(only)),
            });
        let is_exact =
            matches!(possible, [only] if only.arguments.iter().map(|it| Type::Known(*it)).eq(types.iter().copied()));
        let converted = arguments.iter().filter(|_| !is_exact).map(Facts::varies_once_converted).max();
        let mut facts = Facts::of(of_type.map_or(Type::Unsure, Type::Known), arguments);
        facts.varies = facts.varies.max(converted.unwrap_or_default());
        let volatility = possible
            .iter()
            .map(|it| {
                // The planner computes none of these, nor a conversion to such a parameter.
                let is_late =
                    |oid: &Oid| *oid == oids::REGCLASS || self.catalog.type_kind(*oid) == Some(TypeKind::Domain);
                if it.returns_set
                    || it.returns == oids::RECORD
                    || it.kind != FunctionKind::Function
                    || it.arguments.iter().any(is_late)
                {
                    it.volatility.max(Volatility::Stable)
                } else {
                    it.volatility
                }
            })
            .max();
        facts.varies = facts.varies.max(volatility.unwrap_or(Volatility::Stable).into());
        if is_safe && facts.collated.is_deterministic() { facts } else { self.risky(facts) }
    }

    /// Works out the common polymorphic results, and no others.
    pub fn return_type(&self, function: &Function, types: &[Type]) -> Option<Oid> {
        if self.catalog.type_kind(function.returns) != Some(TypeKind::Pseudo) || function.returns == oids::RECORD {
            return Some(function.returns);
        }
        let given = |parameter: Oid| {
            function.arguments.iter().zip(types).filter(|(oid, _)| **oid == parameter).find_map(|(_, it)| it.known())
        };
        match function.returns {
            oids::ANYELEMENT => given(oids::ANYELEMENT).or_else(|| self.catalog.element_type(given(oids::ANYARRAY)?)),
            oids::ANYARRAY if function.arguments == [oids::ANYNONARRAY] => {
                self.catalog.array_type(given(oids::ANYNONARRAY)?)
            }
            oids::ANYARRAY | oids::ANYENUM => given(function.returns).map(|oid| self.catalog.base_type(oid)),
            oids::ANYCOMPATIBLEARRAY if function.is_builtin() => safe_list::joined_array(self.catalog, types),
            _ => None,
        }
    }

    pub fn visible_functions(&self, schema: Option<&str>, name: &str) -> impl Iterator<Item = &'a Function> + use<'a> {
        let named = self.catalog.functions_named(name);
        let schemas = self.path().schemas(schema);
        schemas
            .flat_map(|schema| named.clone().filter(move |it| it.name.schema == schema))
            .collect::<Vec<_>>()
            .into_iter()
    }

    pub(super) fn might_take(&self, function: &Function, types: &[Type]) -> bool {
        // A procedure's OUT arguments stand among the others.
        let fixed = if function.kind == FunctionKind::Procedure && !function.outputs.is_empty() {
            0
        } else {
            function.arguments.len() - usize::from(function.variadic).min(function.arguments.len())
        };
        let fits = |(parameter, of_type): (&Oid, &Type)| {
            of_type.known().is_none_or(|oid| safe_list::might_convert(self.catalog, oid, *parameter))
        };
        function.arguments.iter().zip(types).take(fixed).all(fits)
    }

    pub fn window(&mut self, window: &mut pb::WindowDef) -> SqlResult<()> {
        // The printer does not quote these where a window builds on another, and they would start a clause there.
        for name in [&mut window.name, &mut window.refname] {
            if matches!(name.as_str(), "rows" | "range" | "groups" | "partition") {
                *name = self.made_up(&name);
            }
        }
        self.snippets.quote(&mut window.name);
        let mut keys = self.each(&mut window.partition_clause)?;
        keys.extend(self.sort_keys(&mut window.order_clause)?);
        keys.iter().for_each(|key| self.compared_early(key));
        for offset in [&mut window.start_offset, &mut window.end_offset].into_iter().filter(|it| it.is_some()) {
            self.optional(offset)?;
            self.risks += 1;
        }
        Ok(())
    }

    pub fn sort_keys(&mut self, keys: &mut [Node]) -> SqlResult<Vec<Facts>> {
        keys.iter_mut().map(|key| self.sort_key(key, Self::expression)).collect()
    }

    pub fn sort_key(
        &mut self,
        key: &mut Node,
        walk: impl FnOnce(&mut Self, &mut Node) -> SqlResult<Facts>,
    ) -> SqlResult<Facts> {
        let Some(NodeEnum::SortBy(sort)) = &mut key.node else { return Err(unknown_kind(key)) };
        let facts = walk(self, sort.node.get_or_insert_default())?;
        if !sort.use_op.is_empty() {
            self.named_operator(&mut sort.use_op, &facts, &facts)?;
        }
        Ok(facts)
    }
}
