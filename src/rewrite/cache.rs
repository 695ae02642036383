//! Keeps plans by the statement's shape and the role set, so that they serve other literals and other users.

use std::sync::Arc;

use pg_query::protobuf::Token;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::fragment::Compiled;
use super::lookup::Breadth;
use super::{Argument, Assignment, Effect, LONG_STATEMENT, Plan, Request, Rewritten, Style, parse};
use crate::error::SqlResult;
use crate::policy::Fragment;

const PLAN_BYTES: u64 = 64 << 20;
const FRAGMENTS: usize = 10_000;
const MAX_CACHED_STATEMENT: usize = 64 << 10;

/// Both caches are bounded and sharded.
pub struct Rewriter {
    plans: Cache<Vec<u8>, Entry, BySize>,
    fragments: Cache<(Vec<u8>, Arc<Fragment>), Arc<Compiled>>,
}

#[derive(Clone)]
enum Entry {
    Plan(Arc<Plan>),
    /// The plan depends on the literals at these positions, and is kept under a key that holds them.
    DependsOn(Arc<[usize]>),
}

#[derive(Clone)]
struct BySize;

impl Weighter<Vec<u8>, Entry> for BySize {
    fn weight(&self, key: &Vec<u8>, entry: &Entry) -> u64 {
        let size = match entry {
            Entry::Plan(plan) => {
                2 * plan.sql.size() + 64 * plan.findings.columns.len() + 24 * plan.findings.input_types.len() + 1024
            }
            Entry::DependsOn(positions) => size_of_val(&**positions) + 128,
        };
        (key.len() + size) as u64
    }
}

impl Default for Rewriter {
    fn default() -> Self {
        Self { plans: Cache::with_weighter(20_000, PLAN_BYTES, BySize), fragments: Cache::new(FRAGMENTS) }
    }
}

impl Rewriter {
    /// Rewrites one statement, or refuses it.
    pub fn rewrite<'s>(&self, request: Request<'_>, sql: &'s str) -> SqlResult<Rewritten<'s>> {
        if sql.len() > MAX_CACHED_STATEMENT {
            return Ok(Rewritten { plan: Arc::new(self.plan(request, sql, Vec::new())?), literals: Vec::new() });
        }
        if sql.len() > LONG_STATEMENT {
            request.check_time_limit(sql.len())?;
        }
        let mut key = Vec::with_capacity(sql.len() + 128);
        write_context(&mut key, &request);
        key.extend_from_slice(request.access.key());
        key.push(u8::from(request.trusts_patterns));
        write_numbers(&mut key, request.parameter_types.iter().map(|oid| *oid as usize));
        let literals = write_shape(&mut key, sql)?;
        let shape = key.len();
        let mut found = self.plans.get(&key);
        if let Some(Entry::DependsOn(positions)) = &found {
            write_literals(&mut key, positions, &literals);
            found = self.plans.get(&key);
        }
        if let Some(Entry::Plan(plan)) = found {
            return Ok(with_setting_values(plan, literals));
        }
        let starts = literals.iter().map(|it| it.as_ptr().addr() - sql.as_ptr().addr()).collect();
        let plan = Arc::new(self.plan(request, sql, starts)?);
        if !plan.findings.is_one_off {
            key.truncate(shape);
            let holes: std::collections::HashSet<usize> = plan.sql.literal_positions().collect();
            let fixed: Arc<[usize]> = (0..literals.len()).filter(|it| !holes.contains(it)).collect();
            if !fixed.is_empty() {
                self.plans.insert(key.clone(), Entry::DependsOn(Arc::clone(&fixed)));
                write_literals(&mut key, &fixed, &literals);
            }
            self.plans.insert(key, Entry::Plan(Arc::clone(&plan)));
        }
        Ok(with_setting_values(plan, literals))
    }

    pub fn cached_plans(&self) -> usize {
        self.plans.len()
    }

    pub(super) fn fragment(
        &self,
        request: &Request<'_>,
        fragment: &Arc<Fragment>,
        breadth: Breadth,
        compile: impl FnOnce() -> SqlResult<Compiled>,
    ) -> SqlResult<Arc<Compiled>> {
        let mut key = (vec![breadth as u8], Arc::clone(fragment));
        write_context(&mut key.0, request);
        if let Some(compiled) = self.fragments.get(&key) {
            return Ok(compiled);
        }
        let compiled = Arc::new(compile()?);
        self.fragments.insert(key, Arc::clone(&compiled));
        Ok(compiled)
    }
}

/// The proxy follows what a statement sets, so it needs those literals as values.
fn with_setting_values(mut plan: Arc<Plan>, literals: Vec<&str>) -> Rewritten<'_> {
    let is_literal = |it: &Assignment| matches!(it.value, Argument::Literal(_));
    if matches!(&plan.effect, Effect::Set(all) if all.iter().any(is_literal))
        && let Effect::Set(assignments) = &mut Arc::make_mut(&mut plan).effect
    {
        for Assignment { value, .. } in assignments {
            if let Argument::Literal(position) = value
                && let Some(text) = literals.get(*position).and_then(|it| it.strip_prefix('\'')?.strip_suffix('\''))
            {
                *value = Argument::Text(text.replace("''", "'"));
            }
        }
    }
    Rewritten { plan, literals }
}

fn write_context(key: &mut Vec<u8>, request: &Request<'_>) {
    key.extend_from_slice(&request.access.rules.version.to_le_bytes());
    key.push(u8::from(request.style == Style::Wire));
    for schema in request.path.schemas(None) {
        key.extend_from_slice(schema.as_bytes());
        key.push(0);
    }
    key.push(0);
    key.push(u8::from(request.inlines_all_constructs));
    write_numbers(key, request.inlined_constructs.iter().copied());
}

fn write_numbers(key: &mut Vec<u8>, numbers: impl ExactSizeIterator<Item = usize>) {
    key.extend_from_slice(&numbers.len().to_le_bytes());
    numbers.for_each(|number| key.extend_from_slice(&number.to_le_bytes()));
}

/// The text with only the type of each plain literal. Returns those literals.
fn write_shape<'s>(key: &mut Vec<u8>, sql: &'s str) -> SqlResult<Vec<&'s str>> {
    let (mut literals, mut copied) = (Vec::new(), 0);
    let has_literals = sql.bytes().any(|byte| byte == b'\'' || byte.is_ascii_digit());
    for (token, range) in if has_literals { Some(parse::tokens(sql)?) } else { None }.into_iter().flatten() {
        let text = sql.get(range.clone()).unwrap_or_default();
        let is_decimal = || text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        let kind = match token {
            // Across a line break, a string can be made of several.
            Token::Sconst if text.starts_with('\'') && !is_continued(text) => b's',
            Token::Iconst if is_decimal() => b'i',
            Token::Fconst if is_decimal() && text.parse::<i64>().is_ok() => b'l',
            Token::Fconst if is_decimal() => b'n',
            _ => continue,
        };
        key.extend_from_slice(sql.as_bytes().get(copied..range.start).unwrap_or_default());
        key.extend_from_slice(&[0, kind]);
        copied = range.end;
        literals.push(text);
    }
    key.extend_from_slice(sql.as_bytes().get(copied..).unwrap_or_default());
    Ok(literals)
}

fn is_continued(literal: &str) -> bool {
    literal.contains(['\n', '\r'])
        && literal.get(1..literal.len() - 1).is_none_or(|it| it.replace("''", "").contains('\''))
}

fn write_literals(key: &mut Vec<u8>, positions: &[usize], literals: &[&str]) {
    for position in positions {
        key.extend_from_slice(&[0, 0]);
        key.extend_from_slice(&position.to_le_bytes());
        key.extend_from_slice(literals.get(*position).map_or(&[], |it| it.as_bytes()));
    }
}
