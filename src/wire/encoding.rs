//! The client encodings that Rowgate can read.

use std::borrow::Cow;

use crate::error::{SqlError, SqlResult, sqlstate};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Utf8,
    Latin1,
    SingleByte(&'static encoding_rs::Encoding),
}

impl Encoding {
    /// In the other multi-byte encodings a character can end in a quote or a backslash.
    pub fn named(name: &str) -> SqlResult<Self> {
        let plain: String = name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_lowercase();
        let label = match plain.as_str() {
            "utf8" | "unicode" | "sqlascii" => return Ok(Self::Utf8),
            "latin1" | "iso88591" => return Ok(Self::Latin1),
            "latin7" => "iso885913".to_owned(),
            "latin8" => "iso885914".to_owned(),
            "latin9" => "iso885915".to_owned(),
            "latin10" => "iso885916".to_owned(),
            "win866" | "alt" => "cp866".to_owned(),
            "koi8r" | "koi8" => "koi8-r".to_owned(),
            "koi8u" => "koi8-u".to_owned(),
            other => other.trim_start_matches("windows").trim_start_matches("win").to_owned(),
        };
        let label = match label.as_str() {
            "iso885916" => "iso-8859-16".to_owned(),
            number if number.bytes().all(|it| it.is_ascii_digit()) => format!("windows-{number}"),
            _ => label,
        };
        encoding_rs::Encoding::for_label(label.as_bytes())
            .filter(|it| it.is_single_byte())
            .map(Self::SingleByte)
            .ok_or_else(|| {
                SqlError::unsupported(format!("the client encoding \"{name}\""))
                    .with_hint("Use UTF8 or a single-byte encoding.")
            })
    }

    pub fn decode(self, bytes: &[u8]) -> SqlResult<Cow<'_, str>> {
        let decoded = match self {
            Self::Utf8 => std::str::from_utf8(bytes).ok().map(Cow::Borrowed),
            Self::Latin1 => Some(encoding_rs::mem::decode_latin1(bytes)),
            Self::SingleByte(encoding) => encoding.decode_without_bom_handling_and_without_replacement(bytes),
        };
        decoded.filter(|it| !it.contains('\0')).ok_or_else(|| {
            SqlError::new(sqlstate::CHARACTER_NOT_IN_REPERTOIRE, "invalid byte sequence for the client's encoding")
        })
    }

    pub fn encode(self, text: &str) -> SqlResult<Cow<'_, [u8]>> {
        let encoded = match self {
            Self::Utf8 => Some(Cow::Borrowed(text.as_bytes())),
            Self::Latin1 => encoding_rs::mem::is_str_latin1(text).then(|| encoding_rs::mem::encode_latin1_lossy(text)),
            Self::SingleByte(encoding) => {
                Some(encoding.encode(text)).filter(|(_, _, failed)| !failed).map(|(bytes, ..)| bytes)
            }
        };
        encoded.ok_or_else(|| {
            SqlError::new(
                sqlstate::UNTRANSLATABLE_CHARACTER,
                "the rewritten statement has a character that the client's encoding lacks",
            )
            .with_hint("Connect with UTF8.")
        })
    }

    pub fn encode_lossy(self, text: &str) -> Vec<u8> {
        self.encode(text).map_or_else(
            |_| text.chars().map(|it| u8::try_from(it).ok().filter(u8::is_ascii).unwrap_or(b'?')).collect(),
            Cow::into_owned,
        )
    }
}
