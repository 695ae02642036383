//! Counts what a rewrite is about to allocate, against the allowance of the thread that it runs on.
//!
//! The figures are estimates from above. Outside `within` nothing is counted: the proxy's own threads give up on a rewrite long
//! before it is large, and a command has the machine to itself.

use std::cell::Cell;

use crate::error::{SqlError, SqlResult, sqlstate};

/// The parser's node, its encoding, the decoded tree, and the same again for printing.
pub(super) const PER_TOKEN: usize = 2_000;
/// A long string is copied at each of those steps.
pub(super) const PER_PARSED_BYTE: usize = 12;
/// The marked text, the template, the filled one and its encoding.
pub(super) const PER_PRINTED_BYTE: usize = 4;
pub(super) const PER_COLUMN: usize = 300;

#[derive(Clone, Copy)]
pub struct Allowance {
    pub bytes: usize,
    /// The most that any rewrite could be allowed.
    pub ceiling: usize,
}

thread_local! {
    static ALLOWANCE: Cell<Option<Allowance>> = const { Cell::new(None) };
    static USED: Cell<usize> = const { Cell::new(0) };
    static WANTED: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Also returns how much was wanted, if `work` was refused for lack of it. It may then be run again with more.
pub fn within<T>(allowance: Allowance, work: impl FnOnce() -> T) -> (T, Option<usize>) {
    ALLOWANCE.set(Some(allowance));
    USED.set(0);
    let outcome = work();
    ALLOWANCE.set(None);
    (outcome, WANTED.take())
}

/// Whether the error only says that the rewrite needs a larger allowance.
pub fn wants_more(error: &SqlError) -> bool {
    error.code == sqlstate::OUT_OF_MEMORY && WANTED.get().is_some()
}

pub(super) fn is_counted() -> bool {
    ALLOWANCE.get().is_some()
}

/// For memory that is freed again at once. After one refusal all is refused, since a caller may have ignored that one.
pub(super) fn check_room(bytes: usize) -> SqlResult<()> {
    let Some(Allowance { bytes: allowed, ceiling }) = ALLOWANCE.get() else { return Ok(()) };
    let needed = USED.get().saturating_add(bytes);
    if needed > ceiling {
        let message = format!("rewriting the statement would take more than {} MiB of memory", ceiling >> 20);
        return Err(
            SqlError::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message).with_hint("Split it, or raise --rewrite-memory.")
        );
    }
    if needed > allowed || WANTED.get().is_some() {
        WANTED.set(WANTED.get().max(Some(needed)));
        return Err(SqlError::new(sqlstate::OUT_OF_MEMORY, "the rewrite needs more memory than it was given"));
    }
    Ok(())
}

/// For memory that is kept until the innermost `Scope` ends.
pub(super) fn charge(bytes: usize) -> SqlResult<()> {
    check_room(bytes).map(|()| USED.set(USED.get().saturating_add(bytes)))
}

pub(super) struct Scope(usize);

impl Scope {
    pub fn new() -> Self {
        Self(USED.get())
    }

    /// Returns what was charged in it.
    pub fn end(self) -> usize {
        USED.get().saturating_sub(self.0)
    }

    /// What was charged in it lives on, until the scope around it ends.
    pub fn keep(mut self) {
        self.0 = USED.get();
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        USED.set(self.0);
    }
}
