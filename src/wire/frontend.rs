//! The messages that clients send, and that the proxy sends to the server.

use bytes::{BufMut, BytesMut};

use super::{Fields, put_count, put_message, put_text, violation};
use crate::error::SqlResult;

pub const PROTOCOL_3_0: u32 = 3 << 16;
pub const CANCEL_REQUEST: u32 = 80_877_102;
pub const TLS_REQUEST: u32 = 80_877_103;
pub const GSS_REQUEST: u32 = 80_877_104;

pub const STATEMENT: u8 = b'S';
pub const PORTAL: u8 = b'P';

pub struct Parse<'a> {
    pub name: &'a [u8],
    pub sql: &'a [u8],
    pub types: Vec<u32>,
}

impl<'a> Parse<'a> {
    pub fn read(mut body: Fields<'a>) -> SqlResult<Self> {
        let (name, sql) = (body.text()?, body.text()?);
        let types = (0..body.count()?).map(|_| body.number()).collect::<SqlResult<_>>()?;
        body.end().map(|()| Self { name, sql, types })
    }
}

#[derive(Default)]
pub struct Bind<'a> {
    pub portal: &'a [u8],
    pub statement: &'a [u8],
    /// Two bytes each: none, one for all, or one for each value.
    formats: &'a [u8],
    pub count: usize,
    values: &'a [u8],
    result_formats: &'a [u8],
}

impl<'a> Bind<'a> {
    pub fn of_portal(portal: &'a [u8]) -> Self {
        Self { portal, ..Self::default() }
    }

    pub fn read(mut body: Fields<'a>) -> SqlResult<Self> {
        let (portal, statement) = (body.text()?, body.text()?);
        let formats = body.count().and_then(|count| body.bytes(count * 2))?;
        let count = body.count()?;
        let mut values = body;
        (0..count).try_for_each(|_| body.value().map(drop))?;
        let values = values.bytes(values.0.len() - body.0.len())?;
        let result_formats = body.count().and_then(|count| body.bytes(count * 2))?;
        if formats.len() > 2 && formats.len() != count * 2 {
            return Err(violation(format!("it has {} parameter formats but {count} parameters", formats.len() / 2)));
        }
        body.end().map(|()| Self { portal, statement, formats, count, values, result_formats })
    }

    /// Each value, or None for NULL.
    pub fn values(&self) -> impl Iterator<Item = Option<&'a [u8]>> {
        let mut values = Fields(self.values);
        std::iter::from_fn(move || values.value().ok())
    }

    pub fn is_binary(&self, position: usize) -> bool {
        let position = if self.formats.len() == 2 { 0 } else { position };
        self.formats.get(position * 2 + 1).is_some_and(|it| *it != 0)
    }

    /// With text values after the client's own, and a format for the check column if there is one.
    pub fn write(&self, out: &mut BytesMut, statement: &[u8], added: &[impl AsRef<[u8]>], has_check_column: bool) {
        put_message(out, b'B', |out| {
            put_text(out, self.portal);
            put_text(out, statement);
            if added.is_empty() || self.formats.iter().all(|it| *it == 0) && self.formats.len() <= 2 {
                put_count(out, self.formats.len() / 2);
                out.put_slice(self.formats);
            } else {
                put_count(out, self.count + added.len());
                (0..self.count + added.len())
                    .for_each(|it| out.put_u16(u16::from(it < self.count && self.is_binary(it))));
            }
            put_count(out, self.count + added.len());
            out.put_slice(self.values);
            for value in added {
                out.put_u32(u32::try_from(value.as_ref().len()).unwrap_or(u32::MAX));
                out.put_slice(value.as_ref());
            }
            let is_extended = has_check_column && self.result_formats.len() > 2;
            put_count(out, self.result_formats.len() / 2 + usize::from(is_extended));
            out.put_slice(self.result_formats);
            out.put_bytes(0, if is_extended { 2 } else { 0 });
        });
    }
}

pub fn query(out: &mut BytesMut, sql: &[u8]) {
    put_message(out, b'Q', |out| put_text(out, sql));
}

pub fn parse(out: &mut BytesMut, name: &[u8], sql: &[u8], types: &[u32]) {
    put_message(out, b'P', |out| {
        put_text(out, name);
        put_text(out, sql);
        put_count(out, types.len());
        types.iter().for_each(|oid| out.put_u32(*oid));
    });
}

pub fn describe(out: &mut BytesMut, kind: u8, name: &[u8]) {
    put_message(out, b'D', |out| {
        out.put_u8(kind);
        put_text(out, name);
    });
}

pub fn close(out: &mut BytesMut, kind: u8, name: &[u8]) {
    put_message(out, b'C', |out| {
        out.put_u8(kind);
        put_text(out, name);
    });
}

pub fn execute(out: &mut BytesMut, portal: &[u8], row_limit: u32) {
    put_message(out, b'E', |out| {
        put_text(out, portal);
        out.put_u32(row_limit);
    });
}
