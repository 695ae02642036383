//! The simple protocol.

use std::ops::Range;

use bytes::BufMut;

use super::batch::ImplicitTransaction;
use super::replies::{Awaits, Reply, Shown};
use super::reports::Texts;
use super::{Session, Step, Stop};
use crate::error::{SqlError, sqlstate};
use crate::rewrite::position::{self, LONGEST_PLACED, Spans, Translation};
use crate::rewrite::{self, Effect, ServerSql, housekeeping};
use crate::wire::{self, Fields, frontend};

impl Session {
    pub(super) fn query(&mut self, mut body: Fields<'_>) -> Step {
        let text = body.text().and_then(|text| body.end().map(|()| text)).map_err(Stop::Fatal)?;
        let encoding = self.resolved()?.encoding;
        let text = encoding.decode(text)?;
        let (mut sql, mut replies) = (ServerSql::default(), Vec::new());
        let (mut last, mut spans) = ("", Vec::new());
        let statements = rewrite::split(&text).map_err(|error| position::placed_in(error, &text, 0))?;
        let start_of = |statement: &str| statement.as_ptr().addr().saturating_sub(text.as_ptr().addr());
        let is_alone = statements.len() == 1;
        let mut outcome = statements.into_iter().try_for_each(|statement| {
            last = statement;
            let sent = self.add_to_query(statement, is_alone, &mut sql, &mut replies)?;
            spans.push(Spans { written: start_of(statement)..start_of(statement) + statement.len(), sent });
            Ok(())
        });
        if let Err(Stop::Refuse(error)) = outcome {
            // The statements before it run, as they would before any other error.
            sql.append(housekeeping::refusal());
            let error = position::placed_in(error, &text, start_of(last));
            replies.push(self.refusal(Awaits::Statement, Some(last), error));
            outcome = Ok(());
        }
        match outcome.and_then(|()| Ok(encoding.encode(&sql)?)) {
            Ok(encoded) => self.send_query(&encoded, replies),
            Err(stop) => {
                self.undo(replies.into_iter().flat_map(|it| it.undo).collect());
                return Err(stop);
            }
        }
        if sql.len().max(text.len()) <= LONGEST_PLACED {
            let translation = Translation { written: text.into_owned(), sent: sql, statements: spans };
            self.replies.note_texts_of_last(Texts::Query(Box::new(translation)));
        }
        Ok(())
    }

    /// Returns where in `sql` the statement went.
    fn add_to_query(
        &mut self,
        statement: &str,
        is_alone: bool,
        sql: &mut ServerSql,
        replies: &mut Vec<Reply>,
    ) -> Step<Range<usize>> {
        let resolved = self.resolved()?;
        let (rewritten, values) = self.rewrite(&resolved, statement, &[], false)?;
        let plan = &rewritten.plan;
        if is_alone {
            self.check_commit(plan)?;
        }
        let changes = self.changes(plan, |number, _| {
            Err(SqlError::new(sqlstate::UNDEFINED_PARAMETER, format!("there is no parameter ${number}")))
        })?;
        let main = self.reset_statement(plan, &changes).map_or_else(|| rewritten.with_values(&values), Ok)?;
        rewrite::check_rewritten_size(sql.len() + main.len())?;
        let mut steps = vec![(main, Shown::All)];
        if let Effect::CopyIn(Some(staging)) = &plan.effect {
            let [create, insert, drop] =
                [&staging.create, &staging.insert, &staging.drop].map(|it| it.with_values(&values, &[]));
            let copy = steps.pop().map(|(sql, _)| sql).unwrap_or_default();
            steps = vec![
                (create?, Shown::Nothing),
                (copy, Shown::HoldingTag),
                (insert?, Shown::Nothing),
                (drop?, Shown::HeldTag),
            ];
        }
        steps.splice(0..0, self.catalog_checks(plan, &resolved.access).map(|it| (it, Shown::Nothing)));
        let subject = self.subject(&resolved, Some(statement), Some(&plan.findings));
        let transaction = if is_alone { self.batch.transaction() } else { ImplicitTransaction::Shared };
        let mut undo = self.apply(plan, &changes, &resolved, transaction)?;
        if resolved.may_write(plan) {
            self.claim_sequence_values();
        }
        let mut sent = 0..0;
        for (step, shown) in steps {
            let length = step.len();
            sql.append(step);
            if matches!(shown, Shown::All | Shown::HoldingTag) {
                sent = sql.len() - length..sql.len();
            }
            replies.push(Reply {
                shown,
                recording: self.recording_of(plan, subject.as_ref()),
                undo: std::mem::take(&mut undo),
                ..Reply::to(Awaits::Statement).about(plan, &resolved.access)
            });
        }
        Ok(sent)
    }

    pub(super) fn send_query(&mut self, sql: &[u8], replies: Vec<Reply>) {
        frontend::query(&mut self.to_server, sql);
        self.server().statements.unnamed = None;
        self.portals.run_query();
        // The last reply is lost only if the whole query is skipped.
        let undo = if self.statements.is_empty() && self.replies.is_empty() {
            Vec::new()
        } else {
            vec![self.replace_unnamed(None)]
        };
        for reply in replies {
            self.copy.note(&reply);
            self.replies.expect(reply);
        }
        self.end_batch(Reply { undo, ..Reply::to(Awaits::Ready) });
    }

    /// It calls a function by its OID, past every check.
    pub(super) fn function_call(&mut self, body: Fields<'_>) -> Step {
        let resolved = self.resolved()?;
        if !resolved.access.is_sysadmin() {
            return Err(resolved.access.denied("call functions through the fast-path interface").into());
        }
        self.claim_sequence_values();
        wire::put_message(&mut self.to_server, b'F', |out| out.put_slice(body.0));
        self.end_batch(Reply::to(Awaits::Ready));
        Ok(())
    }
}
