//! The server's own words for a call of a function that does not exist.

use pg_query::{NodeEnum, protobuf as pb};

use crate::catalog::Oid;
use crate::error::{SqlError, sqlstate};
use crate::names::quote_name;
use crate::rewrite::build;
use crate::rewrite::facts::{Facts, Type};
use crate::rewrite::walker::Walker;

/// The built-in types that the server prints under the SQL standard's names.
const STANDARD_NAMES: [(&str, &str); 13] = [
    ("bool", "boolean"),
    ("bpchar", "character"),
    ("float4", "real"),
    ("float8", "double precision"),
    ("int2", "smallint"),
    ("int4", "integer"),
    ("int8", "bigint"),
    ("time", "time without time zone"),
    ("timestamp", "timestamp without time zone"),
    ("timestamptz", "timestamp with time zone"),
    ("timetz", "time with time zone"),
    ("varbit", "bit varying"),
    ("varchar", "character varying"),
];

impl Walker<'_> {
    /// The call is not left to the server to refuse, since a function by that name may have just been created.
    pub(super) fn missing_function(&self, call: &pb::FuncCall, arguments: &[Facts]) -> SqlError {
        let described = call.args.iter().zip(arguments).map(|(written, facts)| {
            let of_type = match facts.of_type {
                Type::Known(oid) => self.type_label(oid),
                Type::Literal | Type::Parameter(_) => Some("unknown".to_owned()),
                Type::Unsure => None,
            };
            let of_type = of_type.as_deref().unwrap_or("?");
            match &written.node {
                Some(NodeEnum::NamedArgExpr(named)) => format!("{} => {of_type}", named.name),
                _ => of_type.to_owned(),
            }
        });
        let (name, arguments) = (build::as_words(&call.funcname).join("."), described.collect::<Vec<_>>().join(", "));
        SqlError::new(sqlstate::UNDEFINED_FUNCTION, format!("function {name}({arguments}) does not exist")).with_hint(
            "No function matches the given name and argument types. You might need to add explicit type casts.",
        )
    }

    fn type_label(&self, oid: Oid) -> Option<String> {
        let found = self.catalog.type_of(oid)?;
        if found.kind == crate::catalog::TypeKind::Array {
            return Some(self.type_label(found.inner)? + "[]");
        }
        let (schema, name) = (found.name.schema.as_str(), found.name.name.as_str());
        let on_path = self.path().schemas(None).find_map(|schema| self.catalog.type_in(schema, name));
        Some(match STANDARD_NAMES.iter().find(|(own, _)| *own == name) {
            Some((_, standard)) if schema == "pg_catalog" => (*standard).to_owned(),
            _ if schema == "pg_catalog" => name.to_owned(),
            _ if on_path.is_some_and(|it| it.oid == oid) => quote_name(name),
            _ => found.name.to_sql(),
        })
    }
}
