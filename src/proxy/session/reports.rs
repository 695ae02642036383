//! Which fields of the server's errors and notices reach a client.
//!
//! It is an allow list. Each rule goes by a code or by what Rowgate sent, never by the text, which may be in any language.

use std::sync::Arc;

use bytes::BytesMut;

use super::replies::{Awaits, Reply};
use super::statements::Statement;
use crate::access::Access;
use crate::error::sqlstate;
use crate::rewrite::position::{self, Translation};
use crate::upstream::StatementKey;
use crate::wire::Encoding;
use crate::wire::backend::Report;

/// Severity twice, SQLSTATE, message and hint; the schema, table, column, type and constraint; the server's source file,
/// line and routine.
const ALWAYS: &[u8] = b"SVCMHstcdnFLR";

/// The classes of SQLSTATE whose DETAIL is about the statement or the values that it was given.
const PLAIN_DETAILS: [&str; 24] = [
    "00", "01", "02", "08", "0A", "21", "22", "24", "25", "26", "28", "2B", "2D", "2F", "34", "3B", "3D", "3F", "40",
    "42", "53", "54", "55", "57",
];

/// Constraints and check options print keys and whole rows.
const ROW_DETAILS: [&str; 3] = ["23", "27", "44"];

/// PL/pgSQL's RAISE, whose DETAIL is its author's own.
const RAISE: &[u8] = b"exec_stmt_raise";

/// What the client wrote and what the server was sent, to translate an error's position.
pub enum Texts {
    Query(Box<Translation>),
    Prepared(Arc<Statement>, Arc<StatementKey>),
}

impl Texts {
    fn written_position(&self, sent: usize) -> Option<usize> {
        match self {
            Self::Query(query) => query.written_position(sent),
            Self::Prepared(written, key) => position::written_position(&written.sql, &key.sql, sent),
        }
    }
}

/// Like `for_client`, and with the position in the client's own text.
pub(super) fn write_error(
    out: &mut BytesMut,
    report: Report<'_>,
    reply: Option<&Reply>,
    texts: Option<&Texts>,
    encoding: Encoding,
) {
    let position = report.text(b'P').parse().ok().and_then(|it| texts?.written_position(it)).map(|it| it.to_string());
    let mut report = for_client(report, reply, encoding);
    if texts.is_some() {
        report.0.retain(|(kind, _)| *kind != b'P');
        report.0.extend(position.as_ref().map(|it| (b'P', it.as_bytes())));
    }
    report.write(out, b'E');
}

/// `reply` is for the message that the server was working on.
pub(super) fn for_client<'a>(mut report: Report<'a>, reply: Option<&Reply>, encoding: Encoding) -> Report<'a> {
    let access = reply.and_then(|it| it.access.as_deref());
    if access.is_some_and(Access::is_sysadmin) {
        return report;
    }
    let (detail, context) = (shows_detail(&report, access, encoding), reply.is_some_and(shows_context));
    report.0.retain(|(kind, _)| ALWAYS.contains(kind) || *kind == b'D' && detail || *kind == b'W' && context);
    report
}

/// Whether a notice reaches a user who is no sysadmin.
pub(super) fn is_for_clients(notice: &Report<'_>) -> bool {
    // LOG and DEBUG count rows and pages. `to_tsvector` may run before the policy, and would tell of a long word in a
    // hidden row.
    matches!(notice.get(b'V'), Some(b"WARNING" | b"NOTICE" | b"INFO"))
        && notice.text(b'C') != sqlstate::PROGRAM_LIMIT_EXCEEDED
}

fn shows_detail(report: &Report<'_>, access: Option<&Access>, encoding: Encoding) -> bool {
    let code = report.text(b'C');
    let class = code.get(..2).unwrap_or_default();
    if !ROW_DETAILS.contains(&class) {
        return PLAIN_DETAILS.contains(&class) || report.get(b'R') == Some(RAISE);
    }
    let name = |kind| report.get(kind).and_then(|it| encoding.decode(it).ok());
    access.zip(name(b's').zip(name(b't'))).is_some_and(|(access, (schema, table))| access.sees_all_of(&schema, &table))
}

/// CONTEXT names a trigger's line or a COPY's. But under `log_parameter_max_length_on_error` it also lists all bound
/// parameters, and in a block that stands in for the client's statement it quotes the rewritten SQL.
fn shows_context(reply: &Reply) -> bool {
    reply.plan.as_ref().is_some_and(|plan| {
        let binds_added_values =
            reply.awaits != Awaits::Statement && !plan.findings.is_utility && !plan.sql.placeholders.is_empty();
        !binds_added_values && plan.tag.is_none()
    })
}
