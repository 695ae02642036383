//! Visits every number and text in a parse tree, through serde, so that no kind of node can be missed.

use pg_query::Node;
use serde::Serialize;
use serde::ser::{self, Impossible};

use crate::error::{SqlError, SqlResult};

/// A struct on the way from the root, and the field that was taken.
pub struct Step {
    pub kind: &'static str,
    pub field: &'static str,
}

#[derive(Clone, Copy)]
pub enum Leaf<'t> {
    Number(i32),
    Text(&'t str),
}

type Visitor<'v> = &'v mut dyn FnMut(&[Step], Leaf<'_>) -> SqlResult<()>;

struct Fields<'v> {
    path: Vec<Step>,
    visitor: Visitor<'v>,
}

/// In the order in which the fields are declared.
pub fn visit(tree: &Node, visitor: Visitor<'_>) -> SqlResult<()> {
    tree.serialize(&mut Fields { path: Vec::new(), visitor })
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

impl ser::Serializer for &mut Fields<'_> {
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
        (self.visitor)(&self.path, Leaf::Number(value))
    }

    fn serialize_str(self, text: &str) -> Result<(), SqlError> {
        (self.visitor)(&self.path, Leaf::Text(text))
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
        self.path.push(Step { kind, field: "" });
        Ok(self)
    }
}

impl ser::SerializeSeq for &mut Fields<'_> {
    type Ok = ();
    type Error = SqlError;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), SqlError> {
        value.serialize(&mut **self)
    }

    fn end(self) -> Result<(), SqlError> {
        Ok(())
    }
}

impl ser::SerializeStruct for &mut Fields<'_> {
    type Ok = ();
    type Error = SqlError;

    fn serialize_field<T: Serialize + ?Sized>(&mut self, field: &'static str, value: &T) -> Result<(), SqlError> {
        if let Some(step) = self.path.last_mut() {
            step.field = field;
        }
        value.serialize(&mut **self)
    }

    fn end(self) -> Result<(), SqlError> {
        self.path.pop();
        Ok(())
    }
}
