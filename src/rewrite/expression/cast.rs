//! Casts and the names of types.

use pg_query::protobuf as pb;

use super::{safe_list, unknown_kind};
use crate::catalog::{self, Oid, TypeKind, oids};
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::rewrite::build::{self, HANDLED};
use crate::rewrite::facts::{Collated, Facts, Type, Varies};
use crate::rewrite::walker::{Author, Walker};

impl<'a> Walker<'a> {
    pub fn cast(&mut self, cast: &mut pb::TypeCast) -> SqlResult<Facts> {
        let name = cast.type_name.as_mut().ok_or_else(|| SqlError::internal("a cast has no type"))?;
        let to = self.type_name(name)?;
        let has_modifier = !name.typmods.is_empty();
        let value = self.optional(&mut cast.arg)?;
        let from = value.of_type;
        let mut facts =
            Facts { of_type: to.map_or(Type::Unsure, Type::Known), omitted: false, is_stored: false, ..value };
        let Some(to) =
            to.filter(|to| self.catalog.type_kind(*to) != Some(TypeKind::Domain) || from == Type::Known(*to))
        else {
            // A domain's checks run with the statement, even on a constant.
            return Ok(self.risky(Facts { varies: facts.varies.max(Varies::PerRun), ..facts }));
        };
        self.assume(from, to);
        if oids::is_number(to) {
            facts.collated = Collated::ByDefault;
        }
        let is_safe = match from {
            Type::Literal => return Ok(facts),
            Type::Parameter(_) => !has_modifier,
            Type::Known(from) if matches!(to, oids::TEXT | oids::VARCHAR) => {
                safe_list::is_safe_cast(self.catalog, from, to) || safe_list::prints_safely(self.catalog, from)
            }
            Type::Known(from) => !has_modifier && safe_list::is_safe_cast(self.catalog, from, to),
            Type::Unsure => false,
        };
        if is_safe {
            return Ok(facts);
        }
        if !from.known().is_some_and(|from| oids::is_number(from) && oids::is_number(to)) {
            facts.varies = facts.varies.max(Varies::PerRun);
        }
        Ok(self.risky(facts))
    }

    /// For a value whose type alone keeps the server from picking a function that the user may not call. The cast
    /// changes nothing if Rowgate has the type right, and keeps the function out of reach if not.
    pub(super) fn hold_to_type(&self, value: &mut pg_query::Node, of_type: Type) {
        if let Some(own) = of_type.known().and_then(|oid| self.catalog.type_of(oid)) {
            let names = [own.name.schema.as_str(), &own.name.name];
            // With its schema, `bpchar` would be printed as `char`.
            let names = if own.oid == oids::BPCHAR { ["bpchar"].as_slice() } else { &names };
            *value = build::cast(std::mem::take(value), build::type_name(names));
        }
    }

    /// None if a client names a type that the catalog lacks. The server then says so.
    pub fn type_name(&mut self, name: &mut pb::TypeName) -> SqlResult<Option<Oid>> {
        for modifier in &mut name.typmods {
            match &mut modifier.node {
                Some(pg_query::NodeEnum::AConst(_)) => {}
                Some(pg_query::NodeEnum::ColumnRef(word)) => word.location = HANDLED,
                _ => return Err(unknown_kind(modifier)),
            }
        }
        let written = build::as_words(&name.names);
        let (schema, own) = self.split_name(&written)?;
        if schema == Some("pg_catalog") && !is_printable_modifier(own, &name.typmods) {
            return Err(SqlError::new(sqlstate::INVALID_PARAMETER_VALUE, format!("invalid modifier for type {own}")));
        }
        let Some(found) = self.type_named(name)? else {
            let missing =
                SqlError::new(sqlstate::UNDEFINED_OBJECT, format!("type \"{}\" does not exist", written.join(".")));
            return if self.author == Author::Client { Ok(None) } else { Err(missing) };
        };
        if found.oid == oids::BPCHAR && name.typmods.is_empty() {
            // The qualified name would be printed as `char`, which means `char(1)`.
            name.names = build::words(&["bpchar"]);
        } else if self.author != Author::Client && self.spells_out(&found.name.schema) {
            name.names = build::words(&[&found.name.schema, &found.name.name]);
        }
        Ok(if name.array_bounds.is_empty() { Some(found.oid) } else { self.catalog.array_type(found.oid) })
    }

    /// Without its array bounds.
    pub fn type_named(&self, name: &pb::TypeName) -> SqlResult<Option<&'a catalog::Type>> {
        let (schema, own) = self.split_name(&build::as_words(&name.names))?;
        Ok(self.path().schemas(schema).find_map(|schema| self.catalog.type_in(schema, own)))
    }

    pub fn optional_type(&mut self, name: Option<&mut pb::TypeName>) -> SqlResult<Type> {
        Ok(name.map(|name| self.type_name(name)).transpose()?.flatten().map_or(Type::Unsure, Type::Known))
    }

    /// The schema, if any, and the object's own name.
    pub fn split_name<'n>(&self, names: &[&'n str]) -> SqlResult<(Option<&'n str>, &'n str)> {
        match names {
            [name] => Ok((None, name)),
            [schema, name] => Ok((Some(schema), name)),
            [database, schema, name] => self.check_database(database, names).map(|()| (Some(*schema), *name)),
            _ => Err(SqlError::syntax(format!("improper qualified name (too many dotted names): {}", names.join(".")))),
        }
    }
}

/// The printer takes these types' modifiers to be what the grammar makes of their SQL names, and aborts otherwise.
fn is_printable_modifier(name: &str, modifiers: &[pg_query::Node]) -> bool {
    /// The bit masks of YEAR, DAY TO SECOND and the other ranges of fields.
    const INTERVAL_FIELDS: [i32; 14] = [2, 4, 6, 8, 1024, 1032, 2048, 3072, 3080, 4096, 6144, 7168, 7176, 32767];
    let numbers: Option<Vec<i32>> = modifiers.iter().map(build::as_integer).collect();
    match (name, numbers.as_deref()) {
        (_, Some([])) => true,
        ("interval", Some([fields] | [fields, _])) => INTERVAL_FIELDS.contains(fields),
        ("bpchar" | "timetz" | "timestamptz", Some([_])) => true,
        ("interval" | "bpchar" | "timetz" | "timestamptz", _) => false,
        _ => true,
    }
}
