//! Operators: which one the server will pick, whether the user may run it, and whether it can fail.

use pg_query::protobuf::{self as pb, AExprKind as Kind};
use pg_query::{Node, NodeEnum};

use super::{safe_list, unknown_kind};
use crate::catalog::{Oid, Operator, SearchPath, TypeKind, Volatility, oids};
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

struct Choice<'a> {
    /// Every operator that the server might pick.
    possible: Vec<&'a Operator>,
    /// The one that it will pick, if the types show that.
    certain: Option<&'a Operator>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Spelling {
    /// It can take a schema.
    Symbol,
    /// IN, BETWEEN, NULLIF and the like always search the session's path.
    Keyword,
}

pub struct Verdict {
    pub returns: Type,
    pub is_safe: bool,
    is_pattern_match: bool,
    varies: Varies,
    /// The schema to name.
    pin: Option<String>,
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
        for right in &rights {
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
                if let Some((schema, symbol)) = verdict.pin.zip(names.last()) {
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
            || seen.len() == 1;
        if kind == Kind::AexprIn && self.mixes_times(&operands) && !compare_with_array(expression, &operands) {
            (is_safe, facts.varies) = (false, facts.varies.max(Varies::PerRun));
        }
        if facts.of_type == Type::Known(oids::BOOL) {
            facts.collated = Collated::ByDefault;
        }
        Ok(Comparison { facts: if is_safe { facts } else { self.risky(facts) }, operands, is_safe })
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
        if let Some((schema, symbol)) = verdict.pin.as_ref().zip(written.last()) {
            *name = build::words(&[schema, symbol]);
        }
        self.effects += usize::from(verdict.varies == Varies::PerCall);
        Ok(verdict)
    }

    fn apply(&mut self, names: &[&str], spelling: Spelling, left: Option<&Facts>, right: &Facts) -> SqlResult<Verdict> {
        let (schema, symbol) = self.split_name(names)?;
        // Between rows the server looks up an operator for each pair of fields.
        let has_row = left.into_iter().chain([right]).any(|it| it.of_type == Type::Known(oids::RECORD));
        let type_of = |operand: &Facts| if has_row { Type::Unsure } else { operand.of_type };
        let types = (left.map(type_of), type_of(right));
        // The server prints views without their keyword operators' schemas.
        let path = if self.author == Author::View && spelling == Spelling::Keyword {
            SearchPath::for_policies()
        } else {
            self.path()
        };
        let mut choice = self.choose(path, schema, symbol, types);
        let mut pin = None;
        if self.author != Author::Policy
            && let Some(closed) = choice.possible.iter().find(|it| !self.access.may_use(it))
        {
            let builtin = self.choose(path, Some("pg_catalog"), symbol, types);
            if choice.certain.is_some()
                || spelling == Spelling::Keyword
                || schema.is_some()
                || builtin.possible.is_empty()
                || !builtin.possible.iter().all(|it| self.access.may_use(it))
            {
                let function = self.catalog.function(closed.function).map(|it| it.name.to_string()).unwrap_or_default();
                return Err(self.access.denied(format!("use operator {symbol}, which calls function \"{function}\"")));
            }
            (choice, pin) = (builtin, Some("pg_catalog".to_owned()));
        }
        if self.author != Author::Client && schema.is_none() {
            let schemas = |choice: &Choice<'a>| {
                let mut schemas: Vec<&'a str> = choice.possible.iter().map(|it| it.name.schema.as_str()).collect();
                schemas.dedup();
                schemas
            };
            let own = schemas(&choice);
            let is_contested = own != schemas(&self.choose(self.request.path, None, symbol, types));
            match (own.as_slice(), spelling) {
                ([only], Spelling::Symbol) if is_contested || self.request.style == crate::rewrite::Style::Wire => {
                    pin = Some((*only).to_owned())
                }
                _ if is_contested && !own.is_empty() => {
                    let error = SqlError::unsupported(format!(
                        "this search_path, which changes what {symbol} means in a policy or view"
                    ));
                    return Err(error.with_hint("Put pg_catalog first in search_path, and keep public in it."));
                }
                _ => {}
            }
        }
        Ok(Verdict { pin, ..self.judge(&choice, left, right) })
    }

    fn judge(&mut self, choice: &Choice<'a>, left: Option<&Facts>, right: &Facts) -> Verdict {
        let functions = || choice.possible.iter().filter_map(|it| self.catalog.function(it.function));
        let parameters = [choice.certain.map(|it| it.left), choice.certain.map(|it| it.right)];
        let operands = [left, Some(right)].into_iter().zip(parameters).filter_map(|(operand, parameter)| {
            operand.filter(|it| parameter.is_none() || it.of_type.known() != parameter)
        });
        let own = functions().map(|it| it.volatility).max().unwrap_or(Volatility::Stable).into();
        let varies = operands.map(Facts::varies_once_converted).fold(own, Varies::max);
        let returns = choice.possible.first().map(|it| it.returns).filter(|oid| {
            choice.possible.iter().all(|it| it.returns == *oid)
                && self.catalog.type_kind(*oid) != Some(TypeKind::Pseudo)
        });
        let mut verdict = Verdict {
            returns: returns.map_or(Type::Unsure, Type::Known),
            is_safe: false,
            is_pattern_match: false,
            varies,
            pin: None,
        };
        let Some(((operator, function), left)) = choice.certain.zip(functions().next()).zip(left) else {
            return verdict;
        };
        let mut converts_safely = true;
        for (operand, other, parameter) in [(left, right, operator.left), (right, left, operator.right)] {
            let is_polymorphic = self.catalog.type_kind(parameter) == Some(TypeKind::Pseudo);
            match operand.of_type {
                // Arrays compare their elements, which may have no way to compare.
                Type::Known(oid) if is_polymorphic => converts_safely &= self.catalog.has_equality(oid),
                Type::Known(oid) => {
                    converts_safely &= operand.varies_once_converted() == Varies::Never
                        || safe_list::is_safe_cast(self.catalog, oid, parameter)
                }
                adapting if is_polymorphic => {
                    other.of_type.known().into_iter().for_each(|oid| self.assume(adapting, oid))
                }
                adapting => self
                    .assume(adapting, other.of_type.known().filter(|oid| *oid == oids::VARCHAR).unwrap_or(parameter)),
            }
        }
        let collated = left.collated.with(right.collated);
        converts_safely &= collated != Collated::Conflictingly;
        verdict.is_safe = converts_safely
            && safe_list::is_safe_operator(function)
            && (collated.is_deterministic() || function.name.name != "starts_with");
        verdict.is_pattern_match =
            converts_safely && collated.is_deterministic() && safe_list::matches_pattern(function);
        verdict
    }

    /// Follows the server's rules as far as they are certain, and past that keeps every candidate.
    fn choose(
        &self,
        path: &SearchPath,
        schema: Option<&str>,
        symbol: &str,
        (left, right): (Option<Type>, Type),
    ) -> Choice<'a> {
        let catalog = self.catalog;
        let named = catalog.operators_named(symbol).filter(|it| (it.left == 0) == left.is_none());
        let visible =
            || path.schemas(schema).flat_map(|schema| named.clone().filter(move |it| it.name.schema == schema));
        let exact = |left: Oid, right: Oid| visible().find(|it| it.left == left && it.right == right);
        let certain = |operator| Choice { possible: vec![operator], certain: Some(operator) };
        let pair = match (left.unwrap_or(Type::Known(0)), right) {
            (Type::Known(left), Type::Known(right)) => Some((left, right)),
            (Type::Known(known), other) | (other, Type::Known(known)) if other.adapts() => Some((known, known)),
            (left, right) if left.adapts() && right.adapts() => Some((oids::TEXT, oids::TEXT)),
            _ => None,
        };
        let bases = pair.map(|(left, right)| (catalog.base_type(left), catalog.base_type(right)));
        if let Some(found) = pair.into_iter().chain(bases).find_map(|(left, right)| exact(left, right)) {
            return certain(found);
        }
        let takes = |of_type: Type, parameter| {
            of_type.known().is_none_or(|oid| safe_list::might_convert(catalog, oid, parameter))
        };
        let possible: Vec<&Operator> =
            visible().filter(|it| left.is_none_or(|left| takes(left, it.left)) && takes(right, it.right)).collect();
        let Some((base_left, base_right)) = bases.filter(|_| left.is_some()) else {
            return Choice { possible, certain: None };
        };
        let has_string = right.adapts() || left.is_some_and(Type::adapts);
        let widened = |oid| match oid {
            oids::VARCHAR => oids::TEXT,
            oids::CIDR => oids::INET,
            other => other,
        };
        let found = match (possible.as_slice(), widened(base_left), widened(base_right)) {
            ([only], ..) => Some(*only),
            _ if base_left == oids::BPCHAR || base_right == oids::BPCHAR => exact(oids::BPCHAR, oids::BPCHAR)
                .filter(|_| !has_string && base_left != oids::TEXT && base_right != oids::TEXT),
            (_, left, right) if (left, right) != (base_left, base_right) => exact(left, right),
            (_, oids::NUMERIC, oids::INT2 | oids::INT4 | oids::INT8)
            | (_, oids::INT2 | oids::INT4 | oids::INT8, oids::NUMERIC) => exact(oids::NUMERIC, oids::NUMERIC),
            (_, float @ (oids::FLOAT4 | oids::FLOAT8), other) if oids::is_number(other) => exact(float, oids::FLOAT8),
            (_, other, float @ (oids::FLOAT4 | oids::FLOAT8)) if oids::is_number(other) => exact(oids::FLOAT8, float),
            // A string is taken as text where that fits, or else as the other operand's type.
            _ if right.adapts() => exact(base_left, oids::TEXT).or_else(|| {
                possible
                    .iter()
                    .copied()
                    .find(|it| it.left == it.right && catalog.type_kind(it.left) == Some(TypeKind::Pseudo))
            }),
            _ => None,
        };
        found.map_or(Choice { possible, certain: None }, certain)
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
