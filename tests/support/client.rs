//! A plain client of the wire protocol, so that tests see exactly what was sent.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};

pub type Message = (u8, Vec<u8>);

pub struct Client {
    stream: BufReader<TcpStream>,
    pub port: u16,
    pub cancel_key: Vec<u8>,
    /// The messages of the login.
    pub greeting: Vec<Message>,
}

/// Everything between two ReadyForQuery.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Answer {
    /// Name, type and type modifier.
    pub columns: Vec<(String, u32, i32)>,
    /// Values joined by `|`, with nothing for NULL and `""` for empty text.
    pub rows: Vec<String>,
    pub tags: Vec<String>,
    pub code: Option<String>,
    /// All of the error's text fields.
    pub error: String,
    /// Of the error, in characters from 1.
    pub position: Option<usize>,
    /// Each message's type, in order.
    pub kinds: String,
    pub status: char,
}

impl Answer {
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, None, "{}", self.error);
        self
    }

    /// The rows joined by `;`, or the SQLSTATE.
    pub fn brief(&self) -> String {
        self.code.clone().unwrap_or_else(|| self.rows.join(";"))
    }

    fn take(&mut self, (kind, body): &Message) {
        self.kinds.push(char::from(*kind));
        let mut rest = body.as_slice();
        match kind {
            b'T' => {
                rest = &rest[2..];
                self.columns.clear();
                while !rest.is_empty() {
                    let name = text(&mut rest);
                    self.columns.push((name, number(&rest[6..]).cast_unsigned(), number(&rest[12..])));
                    rest = &rest[18..];
                }
            }
            b'D' => {
                rest = &rest[2..];
                let mut values = Vec::new();
                while !rest.is_empty() {
                    let length = number(rest);
                    let (value, after) = rest[4..].split_at(length.max(0) as usize);
                    values.push(if length == 0 {
                        "\"\"".to_owned()
                    } else {
                        String::from_utf8_lossy(value).into_owned()
                    });
                    rest = after;
                }
                self.rows.push(values.join("|"));
            }
            b'd' => self.rows.push(String::from_utf8_lossy(body).trim_end_matches('\n').replace('\t', "|")),
            b'C' => self.tags.push(text(&mut rest)),
            b'E' => {
                while let Some((field @ 1.., after)) = rest.split_first() {
                    rest = after;
                    let value = text(&mut rest);
                    match field {
                        b'C' => self.code = Some(value),
                        b'P' => self.position = value.parse().ok(),
                        b'M' | b'D' | b'H' | b'W' | b'q' => self.error += &format!("{value}\n"),
                        _ => {}
                    }
                }
            }
            b'Z' => self.status = char::from(body[0]),
            _ => {}
        }
    }
}

fn text(rest: &mut &[u8]) -> String {
    let end = rest.iter().position(|it| *it == 0).unwrap();
    let text = String::from_utf8_lossy(&rest[..end]).into_owned();
    *rest = &rest[end + 1..];
    text
}

fn number(bytes: &[u8]) -> i32 {
    i32::from_be_bytes(*bytes.first_chunk().unwrap())
}

pub fn sized(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

pub fn message(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    [vec![kind], sized(&parts.concat())].concat()
}

pub fn query(sql: &str) -> Vec<u8> {
    message(b'Q', &[sql.as_bytes(), b"\0"])
}

pub fn parse(name: &str, sql: &str, types: &[u32]) -> Vec<u8> {
    let oids: Vec<u8> = types.iter().flat_map(|it| it.to_be_bytes()).collect();
    message(b'P', &[name.as_bytes(), b"\0", sql.as_bytes(), b"\0", &(types.len() as u16).to_be_bytes(), &oids])
}

pub fn bind(portal: &str, name: &str, values: &[&str]) -> Vec<u8> {
    let encoded: Vec<u8> =
        values.iter().flat_map(|it| [&(it.len() as u32).to_be_bytes(), it.as_bytes()].concat()).collect();
    message(
        b'B',
        &[
            portal.as_bytes(),
            b"\0",
            name.as_bytes(),
            b"\0\0\0",
            &(values.len() as u16).to_be_bytes(),
            &encoded,
            b"\0\0",
        ],
    )
}

pub fn describe(kind: u8, name: &str) -> Vec<u8> {
    message(b'D', &[&[kind], name.as_bytes(), b"\0"])
}

pub fn execute(portal: &str, limit: u32) -> Vec<u8> {
    message(b'E', &[portal.as_bytes(), b"\0", &limit.to_be_bytes()])
}

pub fn sync() -> Vec<u8> {
    message(b'S', &[])
}

/// Parse, Bind, Describe and Execute, without Sync.
pub fn statement(sql: &str, values: &[&str]) -> Vec<u8> {
    [parse("", sql, &[]), bind("", "", values), describe(b'P', ""), execute("", 0)].concat()
}

impl Client {
    pub fn open(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
        Self { stream: BufReader::new(stream), port, cancel_key: Vec::new(), greeting: Vec::new() }
    }

    pub fn connect(port: u16, password: &str, parameters: &[(&str, &str)]) -> Result<Self, Box<Answer>> {
        Self::open(port).log_in(3 << 16, password, parameters)
    }

    pub fn log_in(mut self, version: u32, password: &str, parameters: &[(&str, &str)]) -> Result<Self, Box<Answer>> {
        let pairs: String = parameters.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
        self.send(&[sized(&[&version.to_be_bytes(), pairs.as_bytes(), b"\0"].concat())]);
        let (mut scram, mut answer) =
            (ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported()), Answer::default());
        while let Some((kind, body)) = self.next() {
            answer.take(&(kind, body.clone()));
            match (kind, body.get(3)) {
                (b'R', Some(10)) => self.send(&[message(
                    b'p',
                    &[b"SCRAM-SHA-256\0", &(scram.message().len() as u32).to_be_bytes(), scram.message()],
                )]),
                (b'R', Some(11)) => {
                    scram.update(&body[4..]).unwrap();
                    self.send(&[message(b'p', &[scram.message()])]);
                }
                (b'R', Some(12)) => scram.finish(&body[4..]).unwrap(),
                (b'K', _) => self.cancel_key.clone_from(&body),
                (b'Z', _) => return Ok(self),
                _ => {}
            }
            self.greeting.push((kind, body));
        }
        Err(Box::new(answer))
    }

    pub fn send(&mut self, messages: &[Vec<u8>]) {
        // A closed connection shows when the answer is read.
        let _ = self.stream.get_mut().write_all(&messages.concat());
    }

    pub fn writer(&self) -> TcpStream {
        self.stream.get_ref().try_clone().unwrap()
    }

    pub fn byte(&mut self) -> u8 {
        self.stream.by_ref().bytes().next().unwrap().unwrap()
    }

    /// None once the connection has closed.
    pub fn next(&mut self) -> Option<Message> {
        let mut header = [0; 5];
        if let Err(error) = self.stream.read_exact(&mut header) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "no answer came");
            return None;
        }
        let mut body = vec![0; number(&header[1..]) as usize - 4];
        self.stream.read_exact(&mut body).ok().map(|()| (header[0], body))
    }

    /// Reads up to a message of one of these types, or the end.
    pub fn until(&mut self, kinds: &str) -> Answer {
        let mut answer = Answer::default();
        while let Some(message) = self.next() {
            answer.take(&message);
            if kinds.contains(char::from(message.0)) {
                break;
            }
        }
        answer
    }

    pub fn batch(&mut self, messages: &[Vec<u8>]) -> Answer {
        self.send(messages);
        self.until("Z")
    }

    pub fn simple(&mut self, sql: &str) -> Answer {
        self.batch(&[query(sql)])
    }

    pub fn extended(&mut self, sql: &str, values: &[&str]) -> Answer {
        self.batch(&[statement(sql, values), sync()])
    }

    /// The rows or the SQLSTATE.
    pub fn ask(&mut self, sql: &str) -> String {
        self.simple(sql).brief()
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) -> String {
        self.simple(sql).ok().brief()
    }

    /// Returns a closure, so that another thread can cancel.
    pub fn canceller(&self) -> impl Fn() + use<> {
        let (port, key) = (self.port, self.cancel_key.clone());
        move || {
            let mut other = Self::open(port);
            other.send(&[sized(&[&80_877_102_u32.to_be_bytes(), key.as_slice()].concat())]);
            assert_eq!(other.next(), None);
        }
    }
}
