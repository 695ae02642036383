//! A second pass that knows nothing of SQL. It visits every field of the finished tree through serde,
//! so it also sees the places that the walker might have missed.

use pg_query::Node;
use serde::Serialize;
use serde::ser::{self, Impossible};

use super::build::HANDLED;
use crate::error::SqlError;

/// The kinds of node that name something in the database.
const NAMING: [&str; 5] = ["RangeVar", "FuncCall", "ColumnRef", "ParamRef", "AExpr"];

#[derive(Default)]
struct Audit {
    /// The innermost struct and its field.
    place: (&'static str, &'static str),
    outer: Vec<(&'static str, &'static str)>,
    odd_texts: Vec<String>,
}

/// Returns the names and strings that are safe to print only between quotes.
pub fn audit(tree: &Node) -> Result<Vec<String>, SqlError> {
    let mut audit = Audit::default();
    tree.serialize(&mut audit)?;
    Ok(audit.odd_texts)
}

fn needs_quotes(text: &str) -> bool {
    let is_word = text.bytes().all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'_');
    let is_operator =
        text.bytes().all(|it| b"+-*/<>=~!@#%^&|`?".contains(&it)) && !text.contains("--") && !text.contains("/*");
    !is_word && !is_operator
}

impl ser::Error for SqlError {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        Self::internal(message)
    }
}

macro_rules! leaves {
    ($($method:ident($($kind:ty),*);)*) => { $(fn $method(self, $(_: $kind),*) -> Result<(), SqlError> { Ok(()) })* };
}

macro_rules! unexpected {
    ($($method:ident($($kind:ty),*);)*) => { $(fn $method(self, $(_: $kind),*) -> Result<Impossible<(), SqlError>, SqlError> {
        Err(SqlError::internal("the parse tree has an unknown shape"))
    })* };
}

impl ser::Serializer for &mut Audit {
    type Ok = ();
    type Error = SqlError;
    type SerializeSeq = Self;
    type SerializeStruct = Self;
    type SerializeTuple = Impossible<(), SqlError>;
    type SerializeTupleStruct = Impossible<(), SqlError>;
    type SerializeTupleVariant = Impossible<(), SqlError>;
    type SerializeMap = Impossible<(), SqlError>;
    type SerializeStructVariant = Impossible<(), SqlError>;

    leaves! {
        serialize_bool(bool); serialize_i8(i8); serialize_i16(i16); serialize_i64(i64); serialize_u8(u8);
        serialize_u16(u16); serialize_u32(u32); serialize_u64(u64); serialize_f32(f32); serialize_f64(f64);
        serialize_char(char); serialize_bytes(&[u8]); serialize_none(); serialize_unit();
        serialize_unit_struct(&'static str); serialize_unit_variant(&'static str, u32, &'static str);
    }

    unexpected! {
        serialize_tuple(usize); serialize_tuple_struct(&'static str, usize); serialize_map(Option<usize>);
        serialize_tuple_variant(&'static str, u32, &'static str, usize);
        serialize_struct_variant(&'static str, u32, &'static str, usize);
    }

    fn serialize_i32(self, value: i32) -> Result<(), SqlError> {
        match self.place {
            (kind, "location") if value != HANDLED && NAMING.contains(&kind) => {
                Err(SqlError::internal(format!("a {kind} node went unchecked")))
            }
            _ => Ok(()),
        }
    }

    fn serialize_str(self, text: &str) -> Result<(), SqlError> {
        // The scanner made these numbers, and the grammar names its BETWEEN operators with such words.
        let is_from_grammar = matches!(self.place.1, "fval" | "bsval")
            || self.outer.iter().rev().nth(1) == Some(&("AExpr", "name")) && text.contains("BETWEEN");
        let is_snippet = matches!(self.place, ("NamedArgExpr" | "WindowDef", "name") | ("Alias", "aliasname"))
            && text.strip_prefix('$').is_some_and(|number| number.parse::<usize>().is_ok());
        if needs_quotes(text) && !is_from_grammar && !is_snippet {
            self.odd_texts.push(text.to_owned());
        }
        Ok(())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), SqlError> {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Result<(), SqlError> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Result<(), SqlError> {
        value.serialize(self)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self, SqlError> {
        Ok(self)
    }

    fn serialize_struct(self, kind: &'static str, _: usize) -> Result<Self, SqlError> {
        self.outer.push(std::mem::replace(&mut self.place, (kind, "")));
        Ok(self)
    }
}

impl ser::SerializeSeq for &mut Audit {
    type Ok = ();
    type Error = SqlError;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), SqlError> {
        value.serialize(&mut **self)
    }

    fn end(self) -> Result<(), SqlError> {
        Ok(())
    }
}

impl ser::SerializeStruct for &mut Audit {
    type Ok = ();
    type Error = SqlError;

    fn serialize_field<T: Serialize + ?Sized>(&mut self, field: &'static str, value: &T) -> Result<(), SqlError> {
        self.place.1 = field;
        value.serialize(&mut **self)
    }

    fn end(self) -> Result<(), SqlError> {
        self.place = self.outer.pop().unwrap_or_default();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rewrite::parse;

    #[test]
    fn refuses_a_tree_that_was_not_walked() {
        for sql in ["SELECT 1 LIMIT (TABLE t)", "SELECT (ARRAY[1])[f()]", "VALUES ($1)"] {
            let error = audit(&parse::one(sql).unwrap()).unwrap_err();
            assert!(error.message.contains("went unchecked"), "{sql}: {error}");
        }
    }
}
