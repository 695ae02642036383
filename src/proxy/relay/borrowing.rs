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
use crate::upstream::{Server, ServerPool, ServerState, UpstreamError};
use crate::wire::Fields;
use crate::wire::backend::Report;

impl Relay<'_> {
    /// An idle server reports changed parameters only with its next answer, which `must_answer` brings about.
    pub(super) async fn attach(&mut self, session: &mut Session, must_answer: bool) -> SqlResult<()> {
        let mut server = self.wait_for_server(session).await?;
        let mut state = server.state.take().unwrap_or_default();
        let version = self.proxy.rules.load().policy_version;
        if must_answer || state.defined_for != Some(version) || state.settings != *session.setting_values() {
            let outcome = Box::pin(self.configure(&mut server, &mut state, session)).await?;
            if let Err(error) = outcome {
                server.state = Some(state);
                return Err(error);
            }
            state.defined_for = Some(version);
        }
        session.report(&mut state.parameters);
        (self.server, session.server) = (Some(server), Some(state));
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
                    let message = format!(
                        "timed out after {:?} waiting for a server connection: all {} in the pool are in use",
                        options.pool_timeout, options.pool_size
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
    ) -> SqlResult<SqlResult<()>> {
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
        let outcome = timeout(ERRAND_TIMEOUT, server.run(state, &sql))
            .await
            .unwrap_or_else(|_| Err(std::io::Error::from(std::io::ErrorKind::TimedOut).into()));
        let Err(body) = outcome.map_err(unreachable_server)? else {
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
            server.state = session.detach();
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
        server.state = Some(Box::new(ServerState { parameters: state.parameters, ..ServerState::default() }));
    }
}

fn unreachable_server(error: UpstreamError) -> SqlError {
    tracing::error!(%error, "no server connection");
    SqlError::new(sqlstate::CONNECTION_FAILURE, "rowgate cannot connect to the database")
        .with_hint("The proxy's log has the cause.")
}
