//! A write that a row limit has suspended.
//!
//! PostgreSQL shows its changes to later statements once the command counter advances: at a Parse, a Sync, or an Execute that
//! runs to its end. So after `Execute(UPDATE ... RETURNING ..., limit 1)`, a Bind of an older statement still sees the old rows.
//! If this server connection lacks that statement, the proxy's own Parse of it would make the new rows show. Such statements
//! are parsed before the write.

use std::sync::Arc;

use super::extended::{Bound, kind_and_name};
use super::resolved::ResolvedSettings;
use super::{Session, Step, Stop, Wait};
use crate::rewrite::Effect;
use crate::wire::frontend::{Bind, STATEMENT};
use crate::wire::{self, Fields, HEADER_BYTES};

/// The look starts again whenever more input arrives, so it must be short.
const MAX_LOOKAHEAD_BYTES: usize = 16 << 10;

impl Session {
    /// For an Execute of `bound`. `following` is what the client has sent after it.
    pub(super) fn parse_ahead(
        &mut self,
        resolved: &Arc<ResolvedSettings>,
        bound: &Bound,
        row_limit: u32,
        following: &[u8],
    ) -> Step {
        if self.batch.has_looked_ahead() || row_limit == 0 || !may_suspend_write(resolved, bound) {
            return Ok(());
        }
        let mut passed = 0;
        let outcome = self.parse_for_following(resolved, following, &mut passed);
        if let Err(Stop::Wait(wait)) = outcome {
            return Err(Stop::Wait(wait));
        }
        // A message that is wrong fails when its turn comes.
        self.batch.look_ahead(1 + passed);
        Ok(())
    }

    /// Counts in `executes` those that it has passed.
    fn parse_for_following(
        &mut self,
        resolved: &Arc<ResolvedSettings>,
        following: &[u8],
        executes: &mut usize,
    ) -> Step {
        let mut rest = following.get(..MAX_LOOKAHEAD_BYTES).unwrap_or(following);
        // With each, whether the statement is one without any effect on the session.
        let mut portals: Vec<(&[u8], bool)> = Vec::new();
        let mut awaits_answer = false;
        while let Some((tag, size)) = wire::header(rest)? {
            if !matches!(tag, b'B' | b'D' | b'E' | b'C' | b'H') {
                return Ok(());
            }
            let Some((message, after)) = rest.split_at_checked(size) else { break };
            let mut body = Fields(message.get(HEADER_BYTES..).unwrap_or_default());
            rest = after;
            match tag {
                b'B' => {
                    let bind = Bind::read(body)?;
                    let bound = self.bound_for(resolved, &*self.statement(bind.statement)?, &bind)?;
                    self.prepared(resolved, &bound, bind.statement.is_empty())?;
                    portals.push((bind.portal, is_plain(&bound)));
                }
                b'D' if let (STATEMENT, name) = kind_and_name(body)? => {
                    let bound = self.outline(resolved, &*self.statement(name)?)?;
                    self.prepared(resolved, &bound, name.is_empty())?;
                }
                b'E' => {
                    let (name, row_limit) = (body.text()?, body.number()?);
                    let bound_since = portals.iter().rfind(|(it, _)| *it == name).map(|(_, is_plain)| *is_plain);
                    // Past COMMIT or SET, a statement must be read in another transaction or for another end user.
                    if row_limit == 0
                        || !bound_since.unwrap_or_else(|| self.portals.get(name).is_none_or(|it| is_plain(&it.bound)))
                    {
                        return Ok(());
                    }
                    *executes += 1;
                }
                _ => awaits_answer |= tag == b'H',
            }
        }
        // Without a Flush the client cannot expect an answer yet, so more is on its way.
        if awaits_answer || following.len() >= MAX_LOOKAHEAD_BYTES { Ok(()) } else { Err(Stop::Wait(Wait::Input)) }
    }
}

fn is_plain(bound: &Bound) -> bool {
    matches!(bound.plan.effect, Effect::None | Effect::Fetch(_))
}

/// Only a statement that returns rows can be suspended. A sysadmin's columns are not known.
fn may_suspend_write(resolved: &ResolvedSettings, bound: &Bound) -> bool {
    let findings = &bound.plan.findings;
    is_plain(bound) && (findings.is_utility || !findings.columns.is_empty()) && resolved.may_write(&bound.plan)
}
