//! Operators: which one the server will pick, whether the user may run it, and whether it can fail.

use pg_query::protobuf::{self as pb, AExprKind as Kind};
use pg_query::{Node, NodeEnum};

use super::overload::{Spelling, Verdict};
use super::{safe_list, unknown_kind};
use crate::catalog::{Oid, oids};
use crate::error::{SqlError, SqlResult};
use crate::rewrite::build::{self, HANDLED};
use crate::rewrite::facts::{Collated, Facts, Type, Varies};
use crate::rewrite::needs::Need;
use crate::rewrite::walker::{Author, Walker};

/// An operator with its operands, the left one first. A list on the right counts item by item.
pub struct Comparison {
    pub facts: Facts,
    pub operands: Vec<Facts>,
    /// The operator itself cannot fail, whatever its operands do.
    pub is_safe: bool,
}

impl<'a> Walker<'a> {
    pub fn operator_expression(&mut self, node: &mut Node) -> SqlResult<Comparison> {
        self.compare_with_cached_construct(node);
        if self.author != Author::Client && !self.request.path.starts_with_builtins()
            || self.author == Author::Policy && !self.request.path.is_usual()
        {
            spell_with_symbols(node);
        }
        let Some(NodeEnum::AExpr(expression)) = &mut node.node else {
            let facts = self.expression(node)?;
            return Ok(Comparison { facts, operands: Vec::new(), is_safe: false });
        };
        expression.location = HANDLED;
        let kind = expression.kind();
        let names: Vec<String> = build::as_words(&expression.name).into_iter().map(str::to_owned).collect();
        let is_like = names.last().is_some_and(|it| it.contains("~~"));
        let pattern = expression.rexpr.as_deref().filter(|_| is_like).and_then(|it| self.pattern_parameters(it));
        let left = expression.lexpr.as_mut().map(|it| self.expression(it)).transpose()?;
        let right = expression.rexpr.as_mut().ok_or_else(|| SqlError::internal("an operator has no operand"))?;
        let rights = match build::as_list(right) {
            Some(items) => self.each(items)?,
            None if is_like => vec![self.pattern(right)?],
            None => vec![self.expression(right)?],
        };
        let (symbols, spelling) = match kind {
            Kind::AexprOp | Kind::AexprOpAny | Kind::AexprOpAll => (vec![names.clone()], Spelling::Symbol),
            Kind::AexprBetween | Kind::AexprBetweenSym => {
                (vec![vec![">=".to_owned()], vec!["<=".to_owned()]], Spelling::Keyword)
            }
            Kind::AexprNotBetween | Kind::AexprNotBetweenSym => {
                (vec![vec!["<".to_owned()], vec![">".to_owned()]], Spelling::Keyword)
            }
            Kind::Undefined => return Err(unknown_kind(node)),
            _ => (vec![names.clone()], Spelling::Keyword),
        };
        let mut facts = Facts::typed(oids::BOOL);
        let mut is_safe = true;
        let mut seen: Vec<(Type, bool, Collated)> = Vec::new();
        let as_array = self.items_as_array(left.as_ref().filter(|_| kind == Kind::AexprIn), &rights);
        for right in rights.iter().chain(&as_array) {
            let of_type = match (kind, right.of_type) {
                (Kind::AexprOpAny | Kind::AexprOpAll, Type::Known(array)) => {
                    self.catalog.element_type(array).map_or(Type::Unsure, Type::Known)
                }
                (_, of_type) => of_type,
            };
            // A long list has few kinds of item.
            let item_kind = (
                if let Type::Parameter(_) = of_type { Type::Parameter(0) } else { of_type },
                right.varies == Varies::Never,
                right.collated,
            );
            if let Some(oid) = left.as_ref().and_then(|it| it.of_type.known()).filter(|_| seen.contains(&item_kind)) {
                self.assume(of_type, oid);
                continue;
            }
            seen.push(item_kind);
            for names in &symbols {
                let names: Vec<&str> = names.iter().map(String::as_str).collect();
                let right = Facts { of_type, varies: right.varies, collated: right.collated, ..Facts::default() };
                let verdict = self.apply(&names, spelling, left.as_ref(), &right)?;
                let has_safe_pattern = verdict.is_pattern_match
                    && kind != Kind::AexprOpAny
                    && kind != Kind::AexprOpAll
                    && pattern.is_some();
                is_safe &= verdict.is_safe || has_safe_pattern;
                facts.varies = facts.varies.max(verdict.varies);
                if kind == Kind::AexprOp {
                    facts.of_type = verdict.returns;
                }
                if let Some((schema, symbol)) = verdict.required_schema.or(verdict.precaution).zip(names.last()) {
                    expression.name = build::words(&[&schema, symbol]);
                }
            }
        }
        self.findings.pattern_parameters.extend(pattern.into_iter().flatten());
        if kind == Kind::AexprNullif {
            let is_plain = |oid: &Oid| {
                oids::is_number(*oid) && rights.iter().all(|it| it.of_type.adapts() || it.of_type == Type::Known(*oid))
                    || *oid == oids::TEXT
            };
            facts.of_type =
                left.as_ref().and_then(|it| it.of_type.known()).filter(is_plain).map_or(Type::Unsure, Type::Known);
        }
        let operands: Vec<Facts> = left.into_iter().chain(rights).collect();
        operands.iter().for_each(|it| facts.absorb(it.clone()));
        // The items of a list are brought to one type, which for mixed numbers may be a float.
        is_safe &= kind != Kind::AexprIn
            || !operands.iter().skip(1).any(|it| matches!(it.of_type, Type::Known(oids::FLOAT4 | oids::FLOAT8)))
            || seen.len() == 1 + usize::from(as_array.is_some());
        if kind == Kind::AexprIn && self.mixes_times(&operands) && !compare_with_array(expression, &operands) {
            (is_safe, facts.varies) = (false, facts.varies.max(Varies::PerRun));
        }
        if facts.of_type == Type::Known(oids::BOOL) {
            facts.collated = Collated::ByDefault;
        }
        Ok(Comparison { facts: if is_safe { facts } else { self.risky(facts) }, operands, is_safe })
    }

    /// The server brings the items of IN to one type with the left side, and picks the operator for that: `big IN (1, 2)` compares
    /// two `bigint`s. None if an item has that type already.
    fn items_as_array(&self, left: Option<&Facts>, items: &[Facts]) -> Option<Facts> {
        let own = left.filter(|_| items.len() > 1)?.of_type.known()?;
        let mut types = items.iter().filter_map(|it| it.of_type.known());
        let common = types.try_fold(own, |common, it| match (common, it) {
            (float @ (oids::FLOAT4 | oids::FLOAT8), oids::NUMERIC)
            | (oids::NUMERIC, float @ (oids::FLOAT4 | oids::FLOAT8)) => Some(float),
            _ => safe_list::common_type(self.catalog, common, it),
        })?;
        let has_type = |it: &Facts| it.of_type.adapts() && common == own || it.of_type == Type::Known(common);
        (!items.iter().any(has_type)).then(|| Facts::typed(common))
    }

    /// IN converts a date or timestamp to the others' type, which can overflow.
    fn mixes_times(&self, operands: &[Facts]) -> bool {
        let mut types = operands.iter().filter_map(|it| Some(self.catalog.base_type(it.of_type.known()?)));
        let Some(first) = types.next() else { return false };
        types.any(|it| it != first && [it, first].iter().any(|it| matches!(*it, oids::DATE | oids::TIMESTAMP)))
    }

    /// A comparison that the SQL implies without naming an operator, as USING does.
    pub fn implied_comparison(&mut self, symbol: &str, left: Facts, right: Facts) -> SqlResult<Facts> {
        let verdict = self.apply(&[symbol], Spelling::Keyword, Some(&left), &right)?;
        let mut facts = Facts::of(Type::Known(oids::BOOL), [left, right]);
        (facts.varies, facts.collated) = (facts.varies.max(verdict.varies), Collated::ByDefault);
        Ok(if verdict.is_safe { facts } else { self.risky(facts) })
    }

    /// For an operator's name outside an ordinary expression. An empty name stands for IN.
    pub fn named_operator(&mut self, name: &mut Vec<Node>, left: &Facts, right: &Facts) -> SqlResult<Verdict> {
        let is_implied = name.is_empty() && self.author == Author::Client;
        let written = if name.is_empty() { vec!["="] } else { build::as_words(name) };
        let verdict =
            self.apply(&written, if is_implied { Spelling::Keyword } else { Spelling::Symbol }, Some(left), right)?;
        if let Some((schema, symbol)) = verdict.required_schema.as_ref().zip(written.last()) {
            *name = build::words(&[schema, symbol]);
        }
        self.effects += usize::from(verdict.varies == Varies::PerCall);
        Ok(verdict)
    }

    /// The parameters to look at when they are bound. None if the pattern cannot be shown to be safe.
    fn pattern_parameters(&mut self, pattern: &Node) -> Option<Vec<usize>> {
        if let Some(text) = build::as_text(pattern) {
            return safe_list::is_safe_pattern(text.as_bytes()).then(Vec::new);
        }
        if let Some(number) = build::as_parameter(pattern) {
            let is_text = matches!(
                self.request.parameter_types.get(number.wrapping_sub(1)),
                None | Some(&(0 | oids::UNKNOWN | oids::TEXT | oids::VARCHAR))
            );
            // Another use could give it a type that cuts it short, as `name` does.
            let is_trusted = self.request.trusts_patterns && !self.needs.has(Need::DistrustParameter(number));
            return (is_text && is_trusted && self.author == Author::Client).then(|| vec![number]);
        }
        match &pattern.node {
            Some(NodeEnum::AExpr(joined)) if build::as_words(&joined.name) == ["||"] => {
                let (head, tail) = (joined.lexpr.as_ref()?, joined.rexpr.as_ref()?);
                // Bounds the length: `'%' || $1 || '%'` and nothing longer.
                let is_nested = |node: &Node| matches!(&node.node, Some(NodeEnum::AExpr(_)));
                let is_long = is_nested(tail)
                    || matches!(&head.node, Some(NodeEnum::AExpr(inner)) if inner.lexpr.as_deref().is_some_and(is_nested));
                Some([self.pattern_parameters(head).filter(|_| !is_long)?, self.pattern_parameters(tail)?].concat())
            }
            Some(NodeEnum::FuncCall(call)) => {
                match (build::as_words(&call.funcname).as_slice(), call.args.as_slice()) {
                    (["pg_catalog", "like_escape"], [inner, escape]) => match build::as_text(escape)? {
                        "\\" => self.pattern_parameters(inner),
                        escape => self
                            .pattern_parameters(inner)
                            .filter(|_| build::as_text(inner).is_some_and(|it| !it.ends_with(escape))),
                    },
                    (["upper" | "lower"], [inner]) if self.request.path.starts_with_builtins() => {
                        self.pattern_parameters(inner)
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// A plan serves other literals too, but not other patterns: those decide whether it is safe.
    fn pattern(&mut self, pattern: &mut Node) -> SqlResult<Facts> {
        self.with_fixed_literals(|walker| walker.expression(pattern))
    }
}

/// Rewrites IN, BETWEEN and LIKE with operator symbols, which can name their schema.
fn spell_with_symbols(node: &mut Node) {
    let Some(NodeEnum::AExpr(expression)) = &mut node.node else { return };
    let is_negated = build::as_words(&expression.name) == ["<>"];
    let (symbols, join) = match expression.kind() {
        Kind::AexprLike | Kind::AexprIlike | Kind::AexprSimilar => return expression.set_kind(Kind::AexprOp),
        Kind::AexprIn if is_negated => (["<>"; 2], pb::BoolExprType::AndExpr),
        Kind::AexprIn => (["="; 2], pb::BoolExprType::OrExpr),
        Kind::AexprBetween => ([">=", "<="], pb::BoolExprType::AndExpr),
        Kind::AexprNotBetween => (["<", ">"], pb::BoolExprType::OrExpr),
        _ => return,
    };
    let items = expression.rexpr.as_deref_mut().and_then(build::as_list).map(std::mem::take).unwrap_or_default();
    let compare = |(item, symbol): (Node, &&str)| {
        let (kind, name, lexpr) = (Kind::AexprOp.into(), build::words(&[symbol]), expression.lexpr.clone());
        build::node(NodeEnum::AExpr(Box::new(pb::AExpr {
            kind,
            name,
            lexpr,
            rexpr: build::boxed(item),
            ..Default::default()
        })))
    };
    *node =
        build::connect(join, items.into_iter().zip(symbols.iter().cycle()).map(compare).collect()).unwrap_or_default();
}

/// ANY compares a list of one type as it is. Returns whether the IN could be written so.
fn compare_with_array(list: &mut pb::AExpr, operands: &[Facts]) -> bool {
    let items = operands.get(1..).unwrap_or_default();
    let is_uniform =
        items.iter().all(|it| !it.fallible && items.first().is_some_and(|first| first.of_type == it.of_type));
    let Some(elements) = list.rexpr.as_deref_mut().and_then(build::as_list).filter(|_| is_uniform) else {
        return false;
    };
    let array = pb::AArrayExpr { elements: std::mem::take(elements), ..Default::default() };
    list.rexpr = build::boxed(build::node(NodeEnum::AArrayExpr(array)));
    list.set_kind(if build::as_words(&list.name) == ["="] { Kind::AexprOpAny } else { Kind::AexprOpAll });
    true
}
