//! Takes a server connection from the pool for a client, and gives it back with nothing of the client left on it.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use tokio::time::timeout;

use super::{ERRAND_TIMEOUT, Relay, canceled};
use crate::access::identity::setting_names;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::proxy::clients::Signal;
use crate::proxy::session::{DATE_STYLE, Session};
use crate::rewrite::housekeeping;
use crate::upstream::{PROMPT, Server, ServerPool, ServerState, UpstreamError};
use crate::wire::Fields;
use crate::wire::backend::Report;

impl Relay<'_> {
    /// An idle server reports changed parameters only with its next answer, which `must_answer` brings about.
    pub(super) async fn attach(&mut self, session: &mut Session, must_answer: bool) -> SqlResult<()> {
        // Nothing of the client's has been sent yet, so a connection that proves unfit can be swapped for another.
        for tries_left in [1, 0] {
            let mut server = self.wait_for_server(session).await?;
            let mut state = server.state.take().unwrap_or_default();
            let version = self.proxy.rules.load().policy_version;
            if must_answer || state.defined_for != Some(version) || state.settings != *session.setting_values() {
                match Box::pin(self.configure(&mut server, &mut state, session)).await {
                    Ok(Ok(())) if server.fits(&state, &state.settings) => state.defined_for = Some(version),
                    Ok(Err(refusal)) => {
                        server.put_back(Some(state));
                        return Err(refusal);
                    }
                    Err(error) if tries_left == 0 => return Err(unreachable_server(error)),
                    _ => {
                        ServerPool::discard(server);
                        self.proxy.servers.doubt_connections();
                        continue;
                    }
                }
            }
            session.report(&mut state.parameters);
            (self.server, session.server) = (Some(server), Some(state));
            return Ok(());
        }
        Err(unreachable_server(UpstreamError::Refused("no server fits target_session_attrs".to_owned())))
    }

    /// For a connection that the client keeps between transactions.
    pub(super) fn has_doubtful_server(&mut self, session: &Session) -> bool {
        let Some((server, state)) = self.server.as_mut().zip(session.server.as_ref()) else { return false };
        self.proxy.servers.take_doubt(server) || !server.fits(state, session.setting_values())
    }

    /// Lets go of it if it is silent or no longer fits. The client's settings and statements follow it to the next one.
    pub(super) async fn recheck_server(&mut self, session: &mut Session) -> SqlResult<()> {
        let (is_pinned, settings) = (session.pinned_by().is_some(), Arc::clone(session.setting_values()));
        let Some((server, state)) = self.server.as_mut().zip(session.server.as_mut()) else { return Ok(()) };
        // Asking would swallow a listener's notifications. The watchdog finds out if a pinned one is silent.
        let answers =
            is_pinned || matches!(timeout(PROMPT, server.run(state, &housekeeping::nothing())).await, Ok(Ok(Ok(()))));
        if answers && server.fits(state, &settings) {
            let mut parameters = Arc::clone(&state.parameters);
            session.report(&mut parameters);
        } else if is_pinned {
            return Err(SqlError::new(
                sqlstate::CONNECTION_FAILURE,
                "the database no longer fits target_session_attrs",
            ));
        } else {
            tracing::info!(
                client = self.registration.id,
                "its server connection is silent or no longer fits; taking another"
            );
            self.discard_server();
            session.detach();
        }
        Ok(())
    }

    async fn wait_for_server(&mut self, session: &mut Session) -> SqlResult<Server> {
        let options = &self.proxy.options;
        let mut getting = std::pin::pin!(self.proxy.servers.get());
        // Mostly one is free, and no timer is needed.
        if let Poll::Ready(server) = poll_fn(|context| Poll::Ready(getting.as_mut().poll(context))).await {
            return server.map_err(unreachable_server);
        }
        let mut waiting = Box::pin(timeout(options.pool_timeout, getting));
        loop {
            // The answer to the last transaction must not wait for the next one's connection.
            let event = poll_fn(|context| {
                let _ = self.client.poll_write(context, &mut session.to_client);
                match waiting.as_mut().poll(context) {
                    Poll::Ready(outcome) => Poll::Ready(Ok(outcome)),
                    Poll::Pending => self.registration.signals.poll_recv(context).map(Err),
                }
            });
            match event.await {
                Ok(Ok(server)) => return server.map_err(unreachable_server),
                Ok(Err(_)) => {
                    tracing::warn!(client = self.registration.id, "no server connection became free in time");
                    let pool = self.proxy.servers.status();
                    let message = format!(
                        "timed out after {:?} waiting for a server connection: {} of the pool's {} are in use{}",
                        options.pool_timeout,
                        pool.size,
                        pool.max_size,
                        if pool.size < pool.max_size { ", and the database gives no more" } else { "" }
                    );
                    return Err(SqlError::new(sqlstate::TOO_MANY_CONNECTIONS, message)
                        .with_hint("Raise --pool-size, or use --pool-mode transaction."));
                }
                Err(Some(Signal::Cancel(_))) => return Err(canceled()),
                Err(signal) => self.is_stopping |= matches!(signal, Some(Signal::Shutdown)),
            }
        }
    }

    /// Gives the server connection this client's settings. The inner error leaves the connection as it was.
    async fn configure(
        &self,
        server: &mut Server,
        state: &mut ServerState,
        session: &mut Session,
    ) -> Result<SqlResult<()>, UpstreamError> {
        let (rules, wanted) = (self.proxy.rules.load_full(), Arc::clone(session.setting_values()));
        // SHOW fails on a setting that has never been set.
        let undefined = setting_names(&rules.policy).filter(|_| state.defined_for != Some(rules.policy_version));
        let own: Vec<String> = undefined.map(|name| format!("rowgate.{}", name.to_ascii_lowercase())).collect();
        // A date style may name one half, and must not keep the last client's other half.
        let would_mix = |name: &String| name == DATE_STYLE && state.settings.get(name) != wanted.get(name);
        let stale = state
            .settings
            .keys()
            .chain(&own)
            .filter(|name| !wanted.contains_key(*name) || would_mix(name))
            .map(|name| (name.as_str(), None, false));
        let fresh = wanted
            .iter()
            .filter(|(name, value)| state.settings.get(*name) != Some(value))
            .map(|(name, value)| (name.as_str(), Some(value.as_str()), false));
        let sql = housekeeping::configure(stale.chain(fresh));
        let outcome = timeout(ERRAND_TIMEOUT / 2, server.run(state, &sql))
            .await
            .unwrap_or_else(|_| Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into()));
        let Err(body) = outcome? else {
            state.settings = wanted;
            return Ok(Ok(()));
        };
        Ok(Err(SqlError::new(sqlstate::INVALID_PARAMETER_VALUE, Report::read(Fields(&body))?.text(b'M'))))
    }

    pub(super) async fn give_back(&mut self, session: &mut Session) {
        match session.pinned_by() {
            Some(reason) if !self.was_pinned => {
                tracing::info!(client = self.registration.id, login = ?session.login, reason, "pinned to its server connection")
            }
            Some(_) => {}
            None if self.was_pinned => Box::pin(self.clean_and_release(session)).await,
            None => self.release(session),
        }
        self.was_pinned = self.server.is_some();
    }

    pub(super) fn release(&mut self, session: &mut Session) {
        if let Some(mut server) = self.server.take() {
            server.put_back(session.detach());
        }
    }

    pub(super) fn discard_server(&mut self) {
        self.server.take().into_iter().for_each(ServerPool::discard);
    }

    /// Leaves nothing of this client on the connection, or else closes it.
    pub(super) async fn clean_and_release(&mut self, session: &mut Session) {
        let (Some(mut server), Some(mut state)) = (self.server.take(), session.detach()) else { return };
        let rollback = session.is_in_transaction().then(housekeeping::rollback);
        for sql in rollback.into_iter().chain([housekeeping::discard_all()]) {
            if !matches!(timeout(ERRAND_TIMEOUT, server.run(&mut state, &sql)).await, Ok(Ok(Ok(())))) {
                return ServerPool::discard(server);
            }
        }
        server.put_back(Some(Box::new(ServerState { parameters: state.parameters, ..ServerState::default() })));
    }
}

fn unreachable_server(error: UpstreamError) -> SqlError {
    tracing::error!(%error, "no server connection");
    SqlError::new(sqlstate::CONNECTION_FAILURE, "rowgate cannot connect to the database")
        .with_hint("The proxy's log has the cause.")
}
