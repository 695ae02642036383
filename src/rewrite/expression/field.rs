//! `(value).name` and `value[index]`. The first is a function call where the value has no such field.

use pg_query::{Node, NodeEnum, protobuf as pb};

use super::{constant_facts, unknown_kind};
use crate::catalog::{self, Function, TypeKind, oids};
use crate::error::{SqlError, SqlResult};
use crate::rewrite::build;
use crate::rewrite::facts::{Collated, Facts, Type, Varies};
use crate::rewrite::walker::Walker;

impl Walker<'_> {
    /// The server reads `(t).name` and `name(t)` as `t.name`, which for a restricted table they would not be.
    pub(super) fn simplify_field_access(&mut self, node: &mut Node) -> SqlResult<()> {
        let (row, field) = match &node.node {
            Some(NodeEnum::AIndirection(access)) => (access.arg.as_deref(), access.indirection.first()),
            Some(NodeEnum::FuncCall(call))
                if call.args.len() == 1 && call.funcname.len() == 1 && call.over.is_none() =>
            {
                let is_field = |name: &&Node| {
                    build::as_word(name).is_some_and(|it| !self.is_callable_on(it, Type::Known(oids::RECORD)))
                };
                (
                    call.args.first(),
                    call.funcname
                        .first()
                        .filter(|_| call.args.iter().any(|it| build::as_bare_name(it).is_some()))
                        .filter(is_field),
                )
            }
            _ => return Ok(()),
        };
        let Some((name, field)) = row.and_then(build::as_bare_name).zip(field) else { return Ok(()) };
        let mut wildcards = Vec::new();
        if self.find_column(name, &mut wildcards)?.is_some() || !wildcards.is_empty() {
            return Ok(());
        }
        let Some(item) =
            self.find_item(None, name)?.map(|at| self.item(at)).transpose()?.filter(|it| it.source.is_some())
        else {
            return Ok(());
        };
        if !build::is_star(field) && build::as_word(field).map(|it| item.find(it)).transpose()?.flatten().is_none() {
            return Ok(());
        }
        let column = build::node(NodeEnum::ColumnRef(pb::ColumnRef {
            fields: vec![build::word(name), field.clone()],
            location: -1,
        }));
        match &mut node.node {
            Some(NodeEnum::AIndirection(access)) if access.indirection.len() > 1 => {
                access.indirection.remove(0);
                access.arg = build::boxed(column);
            }
            _ => *node = column,
        }
        Ok(())
    }

    pub(super) fn indirection(&mut self, access: &mut pb::AIndirection) -> SqlResult<Facts> {
        let mut facts = match access.arg.as_deref().and_then(build::as_constant) {
            // A hole would be printed without the parentheses that a literal needs here.
            Some(constant) => constant_facts(constant),
            None => Facts { omitted: false, is_stored: false, ..self.optional(&mut access.arg)? },
        };
        facts.varies = facts.varies.max(Varies::PerRun);
        // Subscripts in a row apply to one array, and are all slices if one is.
        let mut subscripted = None;
        for mut step in std::mem::take(&mut access.indirection) {
            let before = subscripted.take();
            match &mut step.node {
                Some(NodeEnum::AStar(_)) => {}
                Some(NodeEnum::String(name)) => {
                    if self.visible_functions(None, &name.sval).any(|it| it.accepts(1) && self.is_closed(it)) {
                        self.hold_path_to_type(access, facts.of_type);
                    }
                    facts = self.field(&name.sval, facts)?;
                }
                Some(NodeEnum::AIndices(indices)) => {
                    facts.absorb(self.optional(&mut indices.lidx)?);
                    facts.absorb(self.optional(&mut indices.uidx)?);
                    let (whole, was_slice) = before.unwrap_or((facts.of_type, false));
                    let is_slice = was_slice || indices.is_slice;
                    subscripted = Some((whole, is_slice));
                    let array = whole.known().filter(|oid| self.catalog.type_kind(*oid) == Some(TypeKind::Array));
                    let element = array.and_then(|oid| self.catalog.element_type(oid));
                    let of_type = if is_slice { element.and_then(|oid| self.catalog.array_type(oid)) } else { element };
                    facts = self.risky(Facts { of_type: of_type.map_or(Type::Unsure, Type::Known), ..facts });
                }
                _ => return Err(unknown_kind(&step)),
            }
            access.indirection.push(step);
        }
        Ok(facts)
    }

    /// Casts what the steps so far give.
    fn hold_path_to_type(&self, access: &mut pb::AIndirection, of_type: Type) {
        if of_type.known().is_some() {
            let mut value = match std::mem::take(access) {
                pb::AIndirection { arg: Some(arg), indirection } if indirection.is_empty() => *arg,
                path => build::node(NodeEnum::AIndirection(Box::new(path))),
            };
            self.hold_to_type(&mut value, of_type);
            access.arg = build::boxed(value);
        }
    }

    fn field(&mut self, name: &str, mut value: Facts) -> SqlResult<Facts> {
        if let Some(field) = value.of_type.known().and_then(|oid| self.catalog.composite(oid)?.column(name)) {
            return Ok(field_facts(field, value));
        }
        self.guard_field_call(name, &value)?;
        value.varies = value.varies.max(self.check_field_call(name, value.of_type)?);
        Ok(self.risky(Facts { of_type: Type::Unsure, ..value }))
    }

    pub fn is_callable_on(&self, name: &str, of_type: Type) -> bool {
        self.visible_functions(None, name).any(|it| it.accepts(1) && self.might_take(it, &[of_type]))
    }

    /// `(value).name` calls `name(value)` unless the value has such a field.
    pub fn check_field_call(&mut self, name: &str, of_type: Type) -> SqlResult<Varies> {
        let possible: Vec<&Function> =
            self.visible_functions(None, name).filter(|it| it.accepts(1) && self.might_take(it, &[of_type])).collect();
        if let Some(closed) = possible.iter().find(|it| self.is_closed(it)) {
            return Err(self.access.denied_function(closed));
        }
        if self.reads_setting(&possible) {
            return Err(
                SqlError::unsupported("current_setting written as a field").with_hint("Write current_setting(name).")
            );
        }
        self.findings.note_calls(&possible);
        Ok(possible.iter().map(|it| it.volatility.into()).max().unwrap_or_default())
    }
}

pub(super) fn field_facts(field: &catalog::Column, row: Facts) -> Facts {
    Facts { of_type: Type::Known(field.type_oid), collated: Collated::by(field.collation.as_ref()), ..row }
}
