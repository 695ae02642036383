//! SHOW; and SET, RESET and `set_config`, read as changes that the proxy can follow.

use pg_query::protobuf::{self as pb, VariableSetKind as Kind, a_const::Val};
use pg_query::{Node, NodeEnum};

use crate::access::Access;
use crate::error::{SqlError, SqlResult};
use crate::names::quote_name;
use crate::rewrite::build::{self, HANDLED};
use crate::rewrite::plan::{Argument, Assignment, Effect, Findings, Plan};
use crate::rewrite::template::{Hole, Template};
use crate::rewrite::walker::Walker;

/// Their values are lists of names.
const NAME_LISTS: [&str; 2] = ["search_path", "temp_tablespaces"];

pub fn set_statement(access: &Access, set: &pb::VariableSetStmt) -> SqlResult<Effect> {
    let name = set.name.to_ascii_lowercase();
    let assign = |name: &str, value| Assignment {
        name: Argument::Text(name.to_owned()),
        value,
        is_local: Argument::Text(set.is_local.to_string()),
    };
    Ok(Effect::Set(match (set.kind(), name.as_str()) {
        (Kind::VarResetAll, _) => return Ok(Effect::ResetAll),
        (Kind::VarReset | Kind::VarSetDefault, _) => vec![assign(&name, Argument::Default)],
        (Kind::VarSetValue, _) => {
            let values: Option<Vec<String>> =
                set.args.iter().map(|it| setting_text(it, NAME_LISTS.contains(&name.as_str()))).collect();
            let value =
                values.ok_or_else(|| SqlError::unsupported(format!("this form of value for {name}")))?.join(", ");
            access.check_server_setting(&name, Some(&value))?;
            vec![assign(&name, Argument::Text(value))]
        }
        (Kind::VarSetMulti, "transaction") => return Ok(Effect::None),
        (Kind::VarSetMulti, "transaction snapshot") if access.is_sysadmin() => return Ok(Effect::None),
        (Kind::VarSetMulti, "session characteristics") => {
            let default = |mode: &Node| match &mode.node {
                Some(NodeEnum::DefElem(it)) => Some(assign(
                    &format!("default_{}", it.defname),
                    Argument::Text(setting_text(it.arg.as_ref()?, false)?),
                )),
                _ => None,
            };
            set.args.iter().filter_map(default).collect()
        }
        _ => return Err(SqlError::unsupported(format!("this form of SET {}", set.name))),
    }))
}

pub fn show(access: &Access, name: &str, sql: &str, findings: Findings) -> SqlResult<Plan> {
    access.check_may_read_setting(name)?;
    let Some(is_readable) = name.eq_ignore_ascii_case("all").then(|| access.readable_settings()).flatten() else {
        return Ok(Plan { sql: Template::fixed(sql), findings, ..Plan::default() });
    };
    let columns = "name, pg_catalog.current_setting(name) AS setting, short_desc AS description";
    let sql = format!("SELECT {columns} FROM pg_catalog.pg_settings WHERE {is_readable}");
    Ok(Plan { sql: Template::fixed(sql), tag: Some("SHOW"), findings, ..Plan::default() })
}

fn setting_text(value: &Node, is_name: bool) -> Option<String> {
    if let Some(NodeEnum::TypeCast(interval)) = &value.node {
        // SET TIME ZONE INTERVAL '2' HOUR. As a setting's value, an interval cannot name its fields.
        const HOUR: i32 = 1024;
        const MINUTE: i32 = 2048;
        let text = setting_text(interval.arg.as_ref()?, false)?;
        let fields = interval.type_name.as_ref()?.typmods.first().and_then(build::as_integer);
        let unit = match (fields.filter(|it| it & !(HOUR | MINUTE) == 0), text.trim().parse::<i32>()) {
            (Some(HOUR), Ok(_)) => " hours",
            (Some(HOUR), Err(_)) if !text.ends_with(":00") => return None,
            (Some(_), Ok(_)) => " minutes",
            _ => "",
        };
        return Some(format!("INTERVAL '{text}{unit}'"));
    }
    Some(match build::as_constant(value)?.val.as_ref()? {
        Val::Sval(text)
            if is_name && (text.sval.is_empty() || !text.sval.bytes().all(|it| it.is_ascii_lowercase())) =>
        {
            quote_name(&text.sval)
        }
        Val::Sval(text) => text.sval.clone(),
        Val::Ival(number) => number.ival.to_string(),
        Val::Fval(number) => number.fval.clone(),
        Val::Boolval(flag) => flag.boolval.to_string(),
        Val::Bsval(_) => return None,
    })
}

fn as_set_config(target: &Node) -> Option<&pb::FuncCall> {
    let Some(NodeEnum::ResTarget(target)) = &target.node else { return None };
    let Some(NodeEnum::FuncCall(call)) = &target.val.as_ref()?.node else { return None };
    let is_plain = call.over.is_none() && call.agg_filter.is_none() && call.agg_order.is_empty();
    (is_plain && matches!(build::as_words(&call.funcname).as_slice(), ["set_config"] | ["pg_catalog", "set_config"]))
        .then_some(call)
}

fn argument(node: &Node) -> Option<Argument> {
    match &node.node {
        Some(NodeEnum::AConst(constant)) if constant.isnull => Some(Argument::Null),
        Some(NodeEnum::AConst(_)) => setting_text(node, false).map(Argument::Text),
        // `42::text`
        Some(NodeEnum::TypeCast(cast))
            if build::as_words(&cast.type_name.as_ref()?.names).last() == Some(&"text")
                && build::as_constant(cast.arg.as_ref()?).is_some() =>
        {
            argument(cast.arg.as_ref()?)
        }
        _ => build::as_text(node)
            .map(|it| Argument::Text(it.to_owned()))
            .or_else(|| build::as_parameter(node).map(Argument::Parameter)),
    }
}

fn assignment(target: &Node) -> Option<Assignment> {
    let [name, value, is_local] = as_set_config(target)?.args.as_slice() else { return None };
    Some(Assignment { name: argument(name)?, value: argument(value)?, is_local: argument(is_local)? })
}

/// The calls of a SELECT that runs each of them exactly once, with arguments that the proxy can see.
pub fn set_config_calls(select: &pb::SelectStmt) -> Option<Vec<Assignment>> {
    let assignments: Vec<Assignment> = select.target_list.iter().filter_map(assignment).collect();
    if assignments.is_empty() {
        return None;
    }
    // A set-returning function beside the calls could make them run never or twice.
    let is_simple = |target: &Node| match &target.node {
        Some(NodeEnum::ResTarget(it)) => it.val.as_deref().is_some_and(|value| match &value.node {
            Some(NodeEnum::FuncCall(call)) => {
                build::as_words(&call.funcname).last() == Some(&"current_setting")
                    && call.args.iter().all(|it| argument(it).is_some())
            }
            _ => argument(value).is_some(),
        }),
        _ => false,
    };
    let is_bare = *select == build::select(select.target_list.clone(), Vec::new());
    (is_bare && select.target_list.iter().all(|it| assignment(it).is_some() || is_simple(it))).then_some(assignments)
}

impl Walker<'_> {
    /// None unless the SELECT is there to call `set_config`.
    pub(super) fn set_config_statement(&mut self, select: &mut pb::SelectStmt) -> SqlResult<Option<Effect>> {
        name_the_setting(select);
        let Some(mut assignments) = set_config_calls(select) else { return Ok(None) };
        let (literal_starts, mut unwalked) = (std::mem::take(&mut self.literal_starts), assignments.iter_mut());
        for target in &mut select.target_list {
            let is_call = assignment(target).is_some();
            let Some(value) = build::as_target(target).and_then(|it| it.val.as_deref_mut()) else { continue };
            match &mut value.node {
                Some(NodeEnum::FuncCall(call)) if is_call => {
                    self.each(&mut call.args)?;
                    // Each end user's name or token would otherwise take a plan of its own.
                    if let Some(Assignment { name: Argument::Text(name), value, .. }) = unwalked.next()
                        && name.starts_with("rowgate.")
                        && let Some(written) = call.args.get_mut(1)
                        && let Some(pb::AConst { val: Some(Val::Sval(_)), location, .. }) = build::as_constant(written)
                        && let Ok(position) =
                            literal_starts.binary_search(&usize::try_from(*location).unwrap_or(usize::MAX))
                    {
                        (*value, *written) =
                            (Argument::Literal(position), self.snippets.add(Hole::Literal(position).mark()));
                    }
                    (call.funcname, call.location) = (build::words(&["pg_catalog", "set_config"]), HANDLED);
                }
                _ => self.expression(value).map(drop)?,
            }
        }
        for Assignment { name, value, .. } in &assignments {
            if let (Argument::Text(name), Argument::Text(value)) = (name, value) {
                self.access.check_server_setting(&name.to_ascii_lowercase(), Some(value))?;
            }
        }
        Ok(Some(Effect::Set(assignments)))
    }
}

/// `pg_dump` sends `SELECT set_config(name, ...) FROM pg_settings WHERE name = 'x'`, to set only what exists.
fn name_the_setting(select: &mut pb::SelectStmt) -> Option<()> {
    let Some(NodeEnum::AExpr(test)) = &select.where_clause.as_ref()?.node else { return None };
    let name = build::as_text(test.rexpr.as_ref()?)
        .filter(|_| test.lexpr.as_deref().and_then(build::as_bare_name) == Some("name"))?;
    let is_of_settings = matches!(select.from_clause.as_slice(), [Node { node: Some(NodeEnum::RangeVar(table)) }] if table.relname == "pg_settings");
    let [target] = select.target_list.as_mut_slice() else { return None };
    as_set_config(target)
        .filter(|_| is_of_settings && test.kind() == pb::AExprKind::AexprOp && build::as_words(&test.name) == ["="])?;
    let Some(NodeEnum::FuncCall(call)) = &mut build::as_target(target)?.val.as_mut()?.node else { return None };
    *call.args.first_mut().filter(|it| build::as_bare_name(it) == Some("name"))? = build::text(name);
    // The name decides what is allowed, so the plan must not serve another.
    if let Some(NodeEnum::AExpr(test)) = &mut select.where_clause.as_mut()?.node {
        test.rexpr = call.args.first().cloned().map(Box::new);
    }
    Some(())
}
