//! Functions whose arguments decide whether they may run.

use pg_query::{Node, protobuf as pb};

use crate::access::READING;
use crate::access::boolean;
use crate::catalog::{Function, Relation, RelationKind, oids};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::names::{NamePart, split_names};
use crate::policy::Operation;
use crate::rewrite::build::{self, HANDLED};
use crate::rewrite::facts::{Facts, Type, Varies};
use crate::rewrite::walker::{Author, Walker};

impl<'a> Walker<'a> {
    pub fn is_special(&self, call: &pb::FuncCall) -> bool {
        matches!(
            build::as_words(&call.funcname).last(),
            Some(&("has_access" | "nextval" | "currval" | "setval" | "set_config"))
        )
    }

    /// None for any other function.
    pub fn special_function(&mut self, call: &mut pb::FuncCall) -> SqlResult<Option<(Facts, Option<Node>)>> {
        if self.author == Author::Policy
            || call.over.is_some()
            || call.agg_filter.is_some()
            || !call.agg_order.is_empty()
        {
            return Ok(None);
        }
        let (schema, name) = self.split_name(&build::as_words(&call.funcname))?;
        let is_builtin = || self.visible_functions(schema, name).next().is_some_and(|it| it.is_builtin());
        let (name, of_type) = match name {
            "has_access" if schema == Some("rowgate") => return self.has_access(&call.args).map(Some),
            "nextval" if is_builtin() => ("nextval", oids::INT8),
            "currval" if is_builtin() => ("currval", oids::INT8),
            "setval" if is_builtin() => ("setval", oids::INT8),
            "set_config" if is_builtin() => ("set_config", oids::TEXT),
            _ => return Ok(None),
        };
        if name == "set_config" {
            self.untracked_setting(&call.args)?
        } else {
            self.findings.may_call_nextval |= name != "currval";
            self.sequence_argument(name, &mut call.args)?
        }
        // These arguments were checked by value, so the plan must not serve others.
        let arguments = self.with_fixed_literals(|walker| walker.each(&mut call.args));
        (call.funcname, call.location) = (build::words(&["pg_catalog", name]), HANDLED);
        let facts = Facts { varies: Varies::PerCall, ..Facts::of(Type::Known(of_type), arguments?) };
        Ok(Some((self.risky(facts), None)))
    }

    /// `pg_dump` 18 asks for the state of every sequence. Those that the user may not read give NULL, as on the server.
    pub fn sequence_data(&mut self, call: &mut pb::FuncCall) -> SqlResult<Option<(Facts, Vec<&'a Function>)>> {
        const NAME: &str = "pg_get_sequence_data";
        let (schema, name) = self.split_name(&build::as_words(&call.funcname))?;
        let function =
            (name == NAME).then(|| self.visible_functions(schema, name).find(|it| it.is_builtin())).flatten();
        let is_plain = call.over.is_none() && call.agg_filter.is_none() && call.agg_order.is_empty();
        let (Some(function), [argument], true) = (function, call.args.as_mut_slice(), is_plain) else {
            return Ok(None);
        };
        let facts =
            Facts { varies: Varies::PerCall, ..Facts::of(Type::Known(oids::RECORD), [self.expression(argument)?]) };
        let is_readable =
            |it: &&Relation| it.kind == RelationKind::Sequence && self.access.rights(it).allows(Operation::Select);
        let readable: Vec<String> = self.catalog.relations().filter(is_readable).map(|it| it.oid.to_string()).collect();
        let list = format!("('{{{}}}'::pg_catalog.regclass[])", readable.join(","));
        let asked = self.snippets.print_expression(std::mem::take(argument))?;
        *argument =
            self.snippets.add(format!("{list}[pg_catalog.array_position({list}, {asked}::pg_catalog.regclass)]"));
        (call.funcname, call.location) = (build::words(&["pg_catalog", NAME]), HANDLED);
        Ok(Some((self.risky(facts), vec![function])))
    }

    fn has_access(&mut self, arguments: &[Node]) -> SqlResult<(Facts, Option<Node>)> {
        let texts: Option<Vec<&str>> = arguments.iter().map(build::as_text).collect();
        let allowed = match texts.as_deref() {
            Some([object]) => self.access.has_access(object, None)?,
            Some([object, operation]) => self.access.has_access(object, Some(operation))?,
            _ => return Err(SqlError::unsupported("rowgate.has_access with other arguments than two string literals")),
        };
        // A bare constant would be taken for a position in ORDER BY.
        Ok((
            Facts::typed(oids::BOOL),
            Some(build::cast(build::boolean(allowed), build::type_name(&["pg_catalog", "bool"]))),
        ))
    }

    /// A sequence follows the table that owns it.
    fn sequence_argument(&mut self, function: &str, arguments: &mut [Node]) -> SqlResult<()> {
        let Some(argument) = arguments.first_mut() else { return Ok(()) };
        let sequence = self.named_sequence(argument)?.ok_or_else(|| {
            SqlError::unsupported(format!("{function}() on a sequence that is not named by a literal"))
        })?;
        let enough: &[Operation] = match function {
            "nextval" => &[Operation::Insert, Operation::Update],
            "currval" => &[Operation::Select, Operation::Insert, Operation::Update],
            _ => &[Operation::Update],
        };
        let rights = self.access.rights(sequence);
        if sequence.kind != RelationKind::Sequence {
            return Err(SqlError::new(sqlstate::WRONG_OBJECT_TYPE, format!("\"{}\" is not a sequence", sequence.name)));
        } else if !enough.iter().any(|it| rights.allows(*it)) {
            return Err(self.access.denied(format!("call {function}() on {}", sequence.describe())));
        }
        *argument = build::text(&sequence.name.to_sql());
        Ok(())
    }

    fn named_sequence(&self, argument: &Node) -> SqlResult<Option<&'a Relation>> {
        if let Some(name) = build::as_text(argument) {
            return self.relation_in_text(name).map(Some);
        }
        let Some(pg_query::NodeEnum::FuncCall(call)) = &argument.node else { return Ok(None) };
        let texts: Option<Vec<&str>> = call.args.iter().map(build::as_text).collect();
        match (build::as_words(&call.funcname).as_slice(), texts.as_deref()) {
            (["pg_get_serial_sequence"] | ["pg_catalog", "pg_get_serial_sequence"], Some([table, column])) => {
                let sequence = self.relation_in_text(table)?.column(column).and_then(|it| it.sequence);
                Ok(sequence.and_then(|oid| self.catalog.relation(oid)))
            }
            _ => Ok(None),
        }
    }

    fn relation_in_text(&self, text: &str) -> SqlResult<&'a Relation> {
        let parts: Vec<String> = split_names(text, '.').unwrap_or_default().into_iter().map(NamePart::folded).collect();
        let (schema, name) = self.split_name(&parts.iter().map(String::as_str).collect::<Vec<_>>())?;
        self.relation_named(&build::table(schema.unwrap_or_default(), name))
    }

    /// Whether the client calls `current_setting`, and there are settings that it must not read.
    pub(super) fn reads_setting(&self, possible: &[&Function]) -> bool {
        self.author == Author::Client
            && possible.iter().any(|it| it.is_builtin() && it.name.name == "current_setting")
            && self.access.private_settings().next().is_some()
    }

    /// A name that is computed, as in `current_setting($1)`, is changed on the server to one that does not exist.
    pub(super) fn keep_from_private_settings(&mut self, name: &mut Node) -> SqlResult<()> {
        if let Some(written) = build::as_text(name) {
            return self.access.check_may_read_setting(written);
        }
        let private: Vec<String> =
            self.access.private_settings().map(|it| it.replace('.', "[.]").replace('$', "[$]")).collect();
        // `lower` would follow the collation, and the server folds only ASCII.
        let letters: String = ('a'..='z').collect();
        let folded = [std::mem::take(name), build::text(&letters.to_uppercase()), build::text(&letters)];
        let pattern = build::text(&format!("^(?=({})$)", private.join("|")));
        let arguments = vec![build::call("translate", folded.into()), pattern, build::text("private setting ")];
        *name = build::call("regexp_replace", arguments);
        Ok(())
    }

    /// Where the proxy cannot see the value, it allows only what it need not follow.
    fn untracked_setting(&mut self, arguments: &[Node]) -> SqlResult<()> {
        let name = arguments.first().and_then(build::as_text).map(str::to_ascii_lowercase);
        let Some(name) = name.filter(|name| self.access.is_harmless_setting(name)) else {
            return Err(SqlError::unsupported("set_config() in this place")
                .with_hint("Call it in a SELECT without FROM, with literals or parameters as its arguments."));
        };
        self.access.check_server_setting(&name, Some(""))?;
        // With NULL for its value, the call returns the account's.
        self.access.check_may_read_setting(&name)?;
        self.changes_setting = true;
        let is_local = arguments.get(2).and_then(|it| match &build::as_constant(it)?.val {
            Some(pb::a_const::Val::Boolval(flag)) => Some(flag.boolval),
            _ => boolean(build::as_text(it)?),
        });
        // Other clients share prepared statements by what the proxy knows of these.
        if is_local != Some(true) || READING.contains(&name.as_str()) {
            self.findings.pin = Some("set_config");
        }
        Ok(())
    }
}
