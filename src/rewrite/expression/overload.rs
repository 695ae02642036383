//! Which operator the server will pick, whether the user may use it, and whether it can fail.

use super::safe_list;
use crate::catalog::{Oid, Operator, SearchPath, TypeKind, Volatility, oids};
use crate::error::{SqlError, SqlResult};
use crate::rewrite::facts::{Collated, Facts, Type, Varies};
use crate::rewrite::walker::{Author, Walker};

struct Choice<'a> {
    /// Every operator that the server might pick.
    possible: Vec<&'a Operator>,
    /// The one that it will pick, if the types show that.
    certain: Option<&'a Operator>,
}

impl Choice<'_> {
    fn is_builtin(&self) -> bool {
        self.possible.iter().all(|it| it.name.schema == "pg_catalog")
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spelling {
    /// It can take a schema.
    Symbol,
    /// IN, BETWEEN, NULLIF and the like always search the session's path.
    Keyword,
}

pub struct Verdict {
    pub returns: Type,
    pub is_safe: bool,
    pub(super) is_pattern_match: bool,
    pub(super) varies: Varies,
    /// The schema to name.
    pub(super) required_schema: Option<String>,
    /// The schema to name if Rowgate's view of the types is all that rules out a closed operator.
    pub(super) precaution: Option<String>,
}

impl<'a> Walker<'a> {
    pub(super) fn apply(
        &mut self,
        names: &[&str],
        spelling: Spelling,
        left: Option<&Facts>,
        right: &Facts,
    ) -> SqlResult<Verdict> {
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
        let mut required_schema = None;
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
                return Err(self.denied_operator(closed));
            }
            (choice, required_schema) = (builtin, Some("pg_catalog".to_owned()));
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
                    required_schema = Some((*only).to_owned())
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
        let precaution = if spelling == Spelling::Symbol { self.precaution(schema, symbol, &choice)? } else { None };
        let mut verdict = Verdict { required_schema, precaution, ..self.judge(&choice, left, right) };
        if symbol == "||"
            && choice.is_builtin()
            && let Some(array) = safe_list::joined_array(self.catalog, &[types.0.unwrap_or_default(), types.1])
        {
            verdict.returns = Type::Known(array);
        }
        Ok(verdict)
    }

    fn precaution(&self, schema: Option<&str>, symbol: &str, choice: &Choice<'a>) -> SqlResult<Option<String>> {
        let named = self.catalog.operators_named(symbol);
        let is_visible = |it: &Operator| self.path().schemas(schema).any(|schema| it.name.schema == schema);
        let own = named.clone().filter(|it| self.author != Author::Policy && it.name.schema != "pg_catalog");
        let mut closed = own.filter(|it| !self.access.may_use(it));
        // Also for one off the path, so that a bound COPY outlives a change of path that does not concern it.
        if let Some(first) = choice.possible.first() {
            let is_needed = closed.next().is_some() && choice.possible.iter().all(|it| it.name == first.name);
            return Ok(is_needed.then(|| first.name.schema.clone()));
        }
        match closed.find(|it| is_visible(it)) {
            None => Ok(None),
            // The server then says that there is no such operator.
            Some(_) if schema.is_none() && named.clone().any(|it| it.name.schema == "pg_catalog") => {
                Ok(Some("pg_catalog".to_owned()))
            }
            Some(closed) => Err(self.denied_operator(closed)),
        }
    }

    fn denied_operator(&self, closed: &Operator) -> SqlError {
        let function = self.catalog.function(closed.function).map(|it| it.name.to_string()).unwrap_or_default();
        self.access.denied(format!("use operator {}, which calls function \"{function}\"", closed.name.name))
    }

    fn judge(&mut self, choice: &Choice<'a>, left: Option<&Facts>, right: &Facts) -> Verdict {
        let functions = || choice.possible.iter().filter_map(|it| self.catalog.function(it.function));
        self.request.note_candidates(functions().map(|it| it.oid));
        self.findings.may_call_nextval |= functions().any(|it| !it.is_builtin());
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
            required_schema: None,
            precaution: None,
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
        let open = Choice { possible, certain: None };
        let Some((base_left, base_right)) = bases.filter(|_| left.is_some()) else { return open };
        let widened = |oid| match oid {
            oids::VARCHAR => oids::TEXT,
            oids::CIDR => oids::INET,
            other => other,
        };
        let found = match (open.possible.as_slice(), widened(base_left), widened(base_right)) {
            ([only], ..) => Some(*only),
            // The rules below hold among the built-in operators only.
            _ if !open.is_builtin() => exact(base_left, oids::TEXT).filter(|_| right.adapts()),
            (_, oids::BPCHAR, oids::NAME) => exact(oids::TEXT, oids::NAME),
            (_, oids::NAME, oids::BPCHAR) => exact(oids::NAME, oids::TEXT),
            _ if base_left == oids::BPCHAR || base_right == oids::BPCHAR => {
                exact(oids::BPCHAR, oids::BPCHAR).filter(|_| [base_left, base_right].contains(&oids::VARCHAR))
            }
            (_, left, right) if (left, right) != (base_left, base_right) => exact(left, right),
            (_, oids::NUMERIC, oids::INT2 | oids::INT4 | oids::INT8)
            | (_, oids::INT2 | oids::INT4 | oids::INT8, oids::NUMERIC) => exact(oids::NUMERIC, oids::NUMERIC),
            (_, float @ (oids::FLOAT4 | oids::FLOAT8), other) if oids::is_number(other) => exact(float, oids::FLOAT8),
            (_, other, float @ (oids::FLOAT4 | oids::FLOAT8)) if oids::is_number(other) => exact(oids::FLOAT8, float),
            // A string is taken as text where that fits, or else as the other operand's type.
            _ if right.adapts() => exact(base_left, oids::TEXT).or_else(|| {
                open.possible
                    .iter()
                    .copied()
                    .find(|it| it.left == it.right && catalog.type_kind(it.left) == Some(TypeKind::Pseudo))
            }),
            _ => None,
        };
        found.map_or(open, certain)
    }
}
