//! The messages that the server sends, and that the proxy sends to clients.

use bytes::{BufMut, BytesMut};

use super::{Encoding, Fields, put_count, put_message, put_text};
use crate::error::{Place, SqlError, SqlResult};

/// The fields of an error or a notice.
#[derive(Debug, Clone)]
pub struct Report<'a>(pub Vec<(u8, &'a [u8])>);

impl<'a> Report<'a> {
    pub fn read(mut body: Fields<'a>) -> SqlResult<Self> {
        let mut fields = Vec::new();
        loop {
            match body.byte()? {
                0 => return Ok(Self(fields)),
                kind => fields.push((kind, body.text()?)),
            }
        }
    }

    pub fn get(&self, kind: u8) -> Option<&'a [u8]> {
        self.0.iter().find(|(it, _)| *it == kind).map(|(_, text)| *text)
    }

    pub fn text(&self, kind: u8) -> std::borrow::Cow<'a, str> {
        String::from_utf8_lossy(self.get(kind).unwrap_or_default())
    }

    pub fn is_fatal(&self) -> bool {
        matches!(self.get(b'V'), Some(b"FATAL" | b"PANIC"))
    }

    pub fn write(&self, out: &mut BytesMut, tag: u8) {
        put_message(out, tag, |out| {
            for (kind, text) in &self.0 {
                out.put_u8(*kind);
                put_text(out, text);
            }
            out.put_u8(0);
        });
    }
}

/// A WARNING goes as a notice.
pub fn error(out: &mut BytesMut, severity: &str, error: &SqlError, encoding: Encoding) {
    // JDBC and asyncpg prepare a statement anew when the error comes from this routine.
    let routine = (error.message == STALE_STATEMENT).then_some("RevalidateCachedQuery");
    let position = match error.place {
        Some(Place::Character(position)) => Some(position.to_string()),
        _ => None,
    };
    let fields = [
        (b'S', Some(severity)),
        (b'V', Some(severity)),
        (b'C', Some(error.code)),
        (b'M', Some(&error.message)),
        (b'D', error.detail.as_deref()),
        (b'H', error.hint.as_deref()),
        (b'P', position.as_deref()),
        (b'R', routine),
    ];
    let encoded: Vec<(u8, Vec<u8>)> = fields
        .into_iter()
        .filter_map(|(kind, text)| Some((kind, encoding.encode_lossy(&text?.replace('\0', " ")))))
        .collect();
    Report(encoded.iter().map(|(kind, text)| (*kind, text.as_slice())).collect())
        .write(out, if severity == "WARNING" { b'N' } else { b'E' });
}

pub const STALE_STATEMENT: &str = "cached plan must not change result type";

pub fn authentication(out: &mut BytesMut, kind: u32, data: &[u8]) {
    put_message(out, b'R', |out| {
        out.put_u32(kind);
        out.put_slice(data);
    });
}

pub fn parameter_status(out: &mut BytesMut, name: &[u8], value: &[u8]) {
    put_message(out, b'S', |out| {
        put_text(out, name);
        put_text(out, value);
    });
}

pub fn ready(out: &mut BytesMut, status: u8) {
    put_message(out, b'Z', |out| out.put_u8(status));
}

pub fn command_complete(out: &mut BytesMut, tag: &[u8]) {
    put_message(out, b'C', |out| put_text(out, tag));
}

/// A RowDescription without its last column.
pub fn shorter_description(out: &mut BytesMut, mut body: Fields<'_>) -> SqlResult<()> {
    /// Table, column number, type, size, modifier and format.
    const AFTER_NAME: usize = 18;
    let count = body.count()?.saturating_sub(1);
    let mut kept = body;
    (0..count).try_for_each(|_| body.text().and_then(|_| body.bytes(AFTER_NAME)).map(drop))?;
    put_counted(out, b'T', count, kept.bytes(kept.0.len() - body.0.len())?);
    Ok(())
}

/// A DataRow without its last value, which is NULL.
pub fn shorter_row(out: &mut BytesMut, mut body: Fields<'_>) -> SqlResult<()> {
    let count = body.count()?.saturating_sub(1);
    put_counted(out, b'D', count, body.bytes(body.0.len().saturating_sub(4))?);
    Ok(())
}

/// A ParameterDescription of only the first `count` parameters.
pub fn first_parameters(out: &mut BytesMut, mut body: Fields<'_>, count: usize) -> SqlResult<()> {
    let count = body.count()?.min(count);
    put_counted(out, b't', count, body.bytes(count * 4)?);
    Ok(())
}

fn put_counted(out: &mut BytesMut, tag: u8, count: usize, items: &[u8]) {
    put_message(out, tag, |out| {
        put_count(out, count);
        out.put_slice(items);
    });
}
