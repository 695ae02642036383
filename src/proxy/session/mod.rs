//! One client's state machine. It does no I/O: messages go in, and bytes come out for either side.
//!
//! A statement changes the client's state as soon as it is sent. If it fails, the server skips the rest of its
//! batch, and the changes are undone. So no batch starts while an earlier one may still be undone.

mod batch;
mod catalog_state;
mod catalog_wait;
mod copy;
mod date_style;
mod effects;
mod extended;
mod lookahead;
mod open_portals;
mod parameters;
mod portals;
mod recording;
mod replies;
mod reply_queue;
mod reports;
mod resolved;
mod responses;
mod sequences;
mod settings;
mod simple;
mod statements;
mod unnamed;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::{Buf, BytesMut};

use self::batch::Batch;
use self::catalog_state::CatalogState;
use self::copy::CopyIn;
pub use self::date_style::DATE_STYLE;
use self::effects::Cursor;
use self::open_portals::OpenPortals;
use self::portals::Portal;
use self::recording::Ending;
use self::replies::{Awaits, Reply};
use self::reply_queue::ReplyQueue;
use self::resolved::ResolvedSettings;
use self::settings::{Block, Settings};
use self::statements::Statement;
use super::Proxy;
use super::budget::LONG_MESSAGE;
use super::constructs::{Computed, ConstructKey};
use crate::access::Access;
use crate::audit::Outcome;
use crate::error::{SqlError, SqlResult, sqlstate};
use crate::rewrite::{self, LONG_STATEMENT, MAX_STATEMENT_BYTES, TimeLimit};
use crate::upstream::{Parameters, ServerState, SettingValues};
use crate::wire::{self, Encoding, Fields, HEADER_BYTES, backend, violation};

/// Past this much unsent output, the proxy stops reading what would add to it.
pub const HIGH_WATER: usize = 128 << 10;
const MAX_MESSAGE_BYTES: usize = 256 << 20;
/// Names and parameter types take room beside the SQL.
const MAX_STATEMENT_MESSAGE: usize = MAX_STATEMENT_BYTES + (1 << 20);

/// Why the session cannot take the client's next message yet.
pub enum Wait {
    Input,
    Replies,
    Server,
    /// The message has so many bytes, which the budget must allow before they are read.
    Room(usize),
    /// Call again from a thread that may block.
    Thread,
    TokenKeys,
    /// The statement may need what the catalog does not have yet.
    Catalog,
    Construct(Box<ConstructKey>, Arc<Access>),
    /// The client has said goodbye.
    Nothing,
}

/// Why a message was not sent on.
enum Stop {
    Wait(Wait),
    Refuse(SqlError),
    Fatal(SqlError),
}

impl From<SqlError> for Stop {
    fn from(error: SqlError) -> Self {
        if rewrite::memory::wants_more(&error) { Self::Wait(Wait::Thread) } else { Self::Refuse(error) }
    }
}

type Step<T = ()> = Result<T, Stop>;

/// What the driver has fetched for the message that is waiting.
#[derive(Default)]
pub struct Fetched {
    pub has_room: bool,
    pub may_block: bool,
    time_limit: TimeLimit,
    pub token_keys: bool,
    /// When the catalog was first looked at again.
    pub catalog_since: Option<std::time::Instant>,
    pub constructs: Vec<(ConstructKey, SqlResult<Arc<Computed>>)>,
    /// The message is to fail with this, since it got no server connection.
    pub failure: Option<SqlError>,
}

pub struct Session {
    pub proxy: Arc<Proxy>,
    id: u32,
    pub login: String,
    /// The token that was given as the password.
    login_token: Option<String>,
    pub to_client: BytesMut,
    pub to_server: BytesMut,
    pub fetched: Fetched,
    pub server: Option<Box<ServerState>>,
    /// What the client has been told with ParameterStatus.
    reported: Arc<Parameters>,
    settings: Settings,
    resolved: Option<Arc<ResolvedSettings>>,
    /// Most transactions that name an end user end by going back to this one.
    lasting_resolved: Option<Arc<ResolvedSettings>>,
    statements: HashMap<Vec<u8>, Arc<Statement>>,
    portals: OpenPortals<Portal>,
    cursors: HashMap<String, Cursor>,
    pin: Option<&'static str>,
    /// The server connection with the same ticket has this client's latest `currval` and `lastval`.
    sequence_ticket: Option<u64>,
    replies: ReplyQueue,
    batch: Batch,
    copy: CopyIn,
    /// What is left of a client's message that is being dropped or passed on in pieces.
    client_rest: (usize, bool),
    server_rest: usize,
    pub catalog: CatalogState,
    /// A clone of the proxy's `renamings`.
    renaming: Option<Arc<()>>,
}

impl Session {
    pub fn new(
        proxy: Arc<Proxy>,
        id: u32,
        login: String,
        login_token: Option<String>,
        settings: SettingValues,
    ) -> Self {
        Self {
            proxy,
            id,
            login,
            login_token,
            to_client: BytesMut::new(),
            to_server: BytesMut::new(),
            fetched: Fetched::default(),
            server: None,
            reported: Arc::default(),
            settings: Settings::new(settings),
            resolved: None,
            lasting_resolved: None,
            statements: HashMap::new(),
            portals: OpenPortals::new(),
            cursors: HashMap::new(),
            pin: None,
            sequence_ticket: None,
            replies: ReplyQueue::default(),
            batch: Batch::default(),
            copy: CopyIn::default(),
            client_rest: (0, false),
            server_rest: 0,
            catalog: CatalogState::default(),
            renaming: None,
        }
    }

    pub fn setting_values(&self) -> &Arc<SettingValues> {
        self.settings.current()
    }

    pub fn encoding(&self) -> Encoding {
        match &self.resolved {
            Some(resolved) if resolved.is_for(self.settings.current()) => resolved.encoding,
            _ => self
                .settings
                .current()
                .get("client_encoding")
                .and_then(|it| Encoding::named(it).ok())
                .unwrap_or_default(),
        }
    }

    /// The server is working for this client, or is part-way through a batch.
    pub fn is_busy(&self) -> bool {
        // On another server connection, the rest of a message would be read as messages of its own.
        let is_mid_message = matches!(self.client_rest, (1.., true));
        is_mid_message
            || !self.replies.is_empty()
            || self.batch.is_open_on_server()
            || self.server_rest > 0
            || !self.to_server.is_empty()
    }

    pub fn awaits_replies(&self) -> bool {
        !self.replies.is_empty()
    }

    /// The server has all that it needs for an answer, and none has come.
    pub fn is_owed_an_answer(&self) -> bool {
        self.replies.has_batch_in_flight() && !(self.copy.is_receiving && self.to_server.is_empty())
    }

    pub fn is_in_transaction(&self) -> bool {
        self.settings.block != Block::None
    }

    /// An error that is sent now would land inside one of the server's messages.
    pub fn is_mid_message(&self) -> bool {
        self.server_rest > 0
    }

    /// The state that cannot move to another server connection.
    pub fn pinned_by(&self) -> Option<&'static str> {
        let held = self.cursors.values().any(|it| it.holdable).then_some("a held cursor");
        self.pin.or(held).or(self.settings.is_listening().then_some("LISTEN"))
    }

    /// Tells the client of the values that differ from what it knows.
    pub fn report(&mut self, parameters: &mut Arc<Parameters>) {
        if Arc::ptr_eq(&self.reported, parameters) {
            return;
        } else if self.reported == *parameters {
            // Sharing one copy spares the comparison next time.
            return *parameters = Arc::clone(&self.reported);
        }
        for (name, value) in parameters.iter().filter(|(name, value)| self.reported.get(*name) != Some(value)) {
            backend::parameter_status(&mut self.to_client, name, value);
        }
        self.reported = Arc::clone(parameters);
    }

    /// Gives up the server connection's state, with the settings that it now has.
    pub fn detach(&mut self) -> Option<Box<ServerState>> {
        let mut state = self.server.take()?;
        state.settings = Arc::clone(self.settings.current());
        Some(state)
    }

    /// Takes messages from `input` for as long as it can. An error ends the connection.
    pub fn client_bytes(&mut self, input: &mut BytesMut) -> SqlResult<Wait> {
        loop {
            if self.to_server.len() >= HIGH_WATER || self.to_client.len() >= 2 * HIGH_WATER {
                return Ok(Wait::Replies);
            }
            if let (rest @ 1.., is_forwarded) = self.client_rest {
                let piece = input.split_to(rest.min(input.len()));
                self.to_server.extend_from_slice(if is_forwarded { &piece } else { &[] });
                self.client_rest.0 -= piece.len();
                if input.is_empty() {
                    return Ok(Wait::Input);
                }
            }
            let Some((tag, size)) = wire::header(input)? else { return Ok(Wait::Input) };
            if let Some(wait) = self.must_wait(tag)? {
                return Ok(wait);
            }
            let is_statement = matches!(tag, b'Q' | b'P');
            let outcome = match input.get(HEADER_BYTES..size) {
                _ if tag == b'd' => {
                    self.client_rest = (size, self.copy.is_receiving);
                    continue;
                }
                _ if is_statement && size > MAX_STATEMENT_MESSAGE => Err(Stop::Refuse(rewrite::too_long())),
                _ if size > MAX_MESSAGE_BYTES => {
                    return Err(SqlError::new(
                        sqlstate::PROGRAM_LIMIT_EXCEEDED,
                        format!("a message is longer than {} MiB", MAX_MESSAGE_BYTES >> 20),
                    ));
                }
                // It is dropped as it arrives.
                _ if size > LONG_STATEMENT
                    && !self.copy.is_receiving
                    && matches!(tag, b'Q' | b'P' | b'B' | b'F')
                    && let Some(error) = self.fetched.failure.take() =>
                {
                    Err(Stop::Refuse(error))
                }
                _ if size > LONG_MESSAGE && !self.fetched.has_room => match self.fetched.failure.take() {
                    Some(error) => return Err(error),
                    None => return Ok(Wait::Room(size)),
                },
                None => return Ok(Wait::Input),
                Some(_) if is_statement && size > LONG_STATEMENT && !self.fetched.may_block => return Ok(Wait::Thread),
                Some(body) => self.message(tag, Fields(body), input.get(size..).unwrap_or_default()),
            };
            match outcome {
                Ok(()) => {}
                Err(Stop::Refuse(error)) => {
                    self.refuse(tag, Fields(input.get(HEADER_BYTES..size).unwrap_or_default()), error)
                }
                Err(Stop::Wait(wait)) => return Ok(wait),
                Err(Stop::Fatal(error)) => return Err(error),
            }
            let taken = size.min(input.len());
            input.advance(taken);
            (self.client_rest, self.fetched) = ((size - taken, false), Fetched::default());
        }
    }

    fn must_wait(&self, tag: u8) -> SqlResult<Option<Wait>> {
        let starts_batch = !self.batch.is_open_on_server();
        Ok(match tag {
            _ if self.copy.is_receiving => None,
            _ if self.copy.expected > 0 || self.replies.is_full() && starts_batch => Some(Wait::Replies),
            b'X' => Some(if self.replies.has_batch_in_flight() { Wait::Replies } else { Wait::Nothing }),
            b'd' | b'c' | b'f' | b'H' => None,
            b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'S' | b'F'
                if self.replies.may_undo_earlier_batch() && starts_batch =>
            {
                Some(Wait::Replies)
            }
            b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'F' => {
                (self.server.is_none() && self.fetched.failure.is_none() && !self.batch.is_skipping())
                    .then_some(Wait::Server)
            }
            b'S' => None,
            _ => return Err(violation(format!("unknown type {tag}"))),
        })
    }

    fn message(&mut self, tag: u8, body: Fields<'_>, following: &[u8]) -> Step {
        if self.copy.is_receiving {
            return self.copy_message(tag, body);
        }
        match tag {
            b'S' => self.sync(),
            b'H' if self.server.is_some() => wire::put_message(&mut self.to_server, tag, |_| ()),
            b'c' | b'f' | b'H' => {}
            _ if self.batch.is_skipping() => {}
            _ if let Some(error) = self.fetched.failure.take() => return Err(Stop::Refuse(error)),
            _ if let Some(error) = self.proxy.outage().filter(|_| !self.only_gives_up(tag, body)) => {
                return Err(error.into());
            }
            b'Q' => self.query(body)?,
            b'F' => self.function_call(body)?,
            _ => {
                self.close_portal_of_query();
                match tag {
                    b'P' => self.parse(body),
                    b'B' => self.bind(body),
                    b'D' => self.describe(body),
                    b'E' => self.execute(body, following),
                    _ => self.close(body),
                }?;
                self.batch.open();
            }
        }
        Ok(())
    }

    /// A client can always roll back and close, or an outage would keep its locks and its server connection.
    fn only_gives_up(&self, tag: u8, body: Fields<'_>) -> bool {
        tag == b'C' || self.statement_in(tag, body).is_some_and(|sql| rewrite::is_rollback(&sql))
    }

    fn sync(&mut self) {
        if self.server.is_some() {
            wire::put_message(&mut self.to_server, b'S', |_| ());
            self.end_batch(Reply::to(Awaits::Sync));
        } else {
            backend::ready(&mut self.to_client, b'I');
            self.batch.end();
        }
    }

    fn end_batch(&mut self, reply: Reply) {
        let access = self.resolved.as_ref().map(|it| Arc::clone(&it.access));
        self.replies.expect(Reply { access, ..reply });
        self.batch.end();
    }

    /// The server is sent a statement that fails, so that the refusal comes in order and aborts the transaction.
    fn refuse(&mut self, tag: u8, body: Fields<'_>, error: SqlError) {
        let is_simple = matches!(tag, b'Q' | b'F');
        if self.batch.is_skipping() {
            return;
        }
        let sql = self.proxy.audit_log().and_then(|_| self.statement_in(tag, body));
        let awaits = if is_simple { Awaits::Statement } else { Awaits::Parse };
        let mut reply = self.refusal(awaits, sql.as_deref(), error.clone());
        // The name of a statement that is too long has not been read.
        let drops_unnamed = tag == b'Q' || tag == b'P' && body.0.first().is_none_or(|it| *it == 0);
        if self.server.is_none() {
            if drops_unnamed {
                self.statements.remove(b"".as_slice());
            }
            self.record(&reply, Outcome::Refused, &Ending { refusal: Some(&error), ..Ending::default() });
            let encoding = self.encoding();
            backend::error(&mut self.to_client, "ERROR", &error, encoding);
            if is_simple { backend::ready(&mut self.to_client, b'I') } else { self.batch.fail_without_server() }
        } else if is_simple {
            self.send_query(rewrite::housekeeping::refusal().as_bytes(), vec![reply]);
        } else {
            wire::frontend::parse(
                &mut self.to_server,
                b"rowgate refusal",
                rewrite::housekeeping::refusal().as_bytes(),
                &[],
            );
            reply.undo.extend(drops_unnamed.then(|| self.replace_unnamed(None)));
            self.replies.expect(reply);
            self.batch.fail();
        }
    }

    fn server(&mut self) -> &mut ServerState {
        self.server.get_or_insert_default()
    }
}
