//! The frames of PostgreSQL's protocol. Rows and values are never decoded.

pub mod backend;
pub mod certificate;
mod encoding;
pub mod frontend;
mod stream;

use bytes::{BufMut, BytesMut};

pub use encoding::Encoding;
pub use stream::{Connection, Stream, crypto_provider};

use crate::error::{SqlError, SqlResult, sqlstate};

/// A tag and a length.
pub const HEADER_BYTES: usize = 5;

pub fn violation(what: impl std::fmt::Display) -> SqlError {
    SqlError::new(sqlstate::PROTOCOL_VIOLATION, format!("invalid message: {what}"))
}

/// The next message's tag and whole size, once its header is there.
pub fn header(buffer: &[u8]) -> SqlResult<Option<(u8, usize)>> {
    let Some([tag, length @ ..]) = buffer.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
    match usize::try_from(i32::from_be_bytes(*length)) {
        Ok(length @ 4..) => Ok(Some((*tag, length + 1))),
        _ => Err(violation("its length is impossible")),
    }
}

pub fn put_message(out: &mut BytesMut, tag: u8, body: impl FnOnce(&mut BytesMut)) {
    out.put_u8(tag);
    put_sized(out, body);
}

pub fn put_sized(out: &mut BytesMut, body: impl FnOnce(&mut BytesMut)) {
    let start = out.len();
    out.put_u32(0);
    body(out);
    let length = u32::try_from(out.len() - start).unwrap_or(u32::MAX);
    if let Some(field) = out.get_mut(start..start + 4) {
        field.copy_from_slice(&length.to_be_bytes());
    }
}

pub fn put_text(out: &mut BytesMut, text: impl AsRef<[u8]>) {
    out.put_slice(text.as_ref());
    out.put_u8(0);
}

pub fn put_count(out: &mut BytesMut, count: usize) {
    out.put_u16(u16::try_from(count).unwrap_or(u16::MAX));
}

/// Reads a message's body. Nothing in it is trusted.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, count: usize) -> SqlResult<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(|| violation("it ends too early"))
    }

    fn array<const N: usize>(&mut self) -> SqlResult<[u8; N]> {
        self.bytes(N)?.try_into().map_err(violation)
    }

    pub fn byte(&mut self) -> SqlResult<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn count(&mut self) -> SqlResult<usize> {
        self.array().map(|it| usize::from(u16::from_be_bytes(it)))
    }

    pub fn number(&mut self) -> SqlResult<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn text(&mut self) -> SqlResult<&'a [u8]> {
        let text =
            std::ffi::CStr::from_bytes_until_nul(self.0).map_err(|_| violation("a string has no end"))?.to_bytes();
        self.bytes(text.len() + 1)?;
        Ok(text)
    }

    /// A length and that many bytes, or None for NULL.
    pub fn value(&mut self) -> SqlResult<Option<&'a [u8]>> {
        match self.number()? {
            u32::MAX => Ok(None),
            length => self.bytes(length as usize).map(Some),
        }
    }

    pub fn end(self) -> SqlResult<()> {
        if self.0.is_empty() { Ok(()) } else { Err(violation("it has bytes left over")) }
    }
}
