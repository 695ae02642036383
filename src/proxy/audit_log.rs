//! Writes the audit log from a thread of its own, so that a slow disk holds up no client.
//!
//! A record that cannot be written is kept and tried again. Meanwhile no new statement runs.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use bytes::{Buf, BytesMut};

use crate::audit::Record;

const MAX_BACKLOG_BYTES: usize = 64 << 20;
const RETRY_INTERVAL: Duration = Duration::from_millis(200);

pub struct AuditLog {
    messages: Sender<Message>,
    health: Arc<Health>,
}

enum Message {
    Line(Vec<u8>),
    Reopen,
}

#[derive(Default)]
struct Health {
    backlog_bytes: AtomicUsize,
    has_failed: AtomicBool,
}

struct Writer {
    path: PathBuf,
    file: Option<File>,
    unwritten: BytesMut,
    health: Arc<Health>,
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)
}

impl AuditLog {
    pub fn open(path: &Path) -> io::Result<Self> {
        let ((messages, received), health) = (mpsc::channel(), Arc::<Health>::default());
        let writer = Writer {
            path: path.to_owned(),
            file: Some(open(path)?),
            unwritten: BytesMut::new(),
            health: Arc::clone(&health),
        };
        std::thread::Builder::new().name("audit log".to_owned()).spawn(move || writer.run(&received))?;
        Ok(Self { messages, health })
    }

    pub fn write(&self, record: &Record) {
        // Only rollbacks still run by now, and a client could send them until memory ran out.
        if self.backlog_bytes() > 2 * MAX_BACKLOG_BYTES && record.rows.is_none() && record.subject.tables.is_empty() {
            return;
        }
        let mut line = serde_json::to_vec(record).unwrap_or_default();
        line.push(b'\n');
        self.health.backlog_bytes.fetch_add(line.len(), Ordering::Relaxed);
        self.send(Message::Line(line));
    }

    /// After the file has been moved away. Earlier records still go to the old one.
    pub fn reopen(&self) {
        self.send(Message::Reopen);
    }

    fn send(&self, message: Message) {
        if self.messages.send(message).is_err() {
            self.health.has_failed.store(true, Ordering::Relaxed);
        }
    }

    pub fn backlog_bytes(&self) -> usize {
        self.health.backlog_bytes.load(Ordering::Relaxed)
    }

    pub fn is_failing(&self) -> bool {
        self.health.has_failed.load(Ordering::Relaxed) || self.backlog_bytes() > MAX_BACKLOG_BYTES
    }

    /// Waits a little for the last records. The error is how many bytes of them are lost.
    pub async fn finish(&self) -> Result<(), usize> {
        for _ in 0..250 {
            if self.backlog_bytes() == 0 {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Err(self.backlog_bytes())
    }
}

impl Writer {
    fn run(mut self, messages: &Receiver<Message>) {
        loop {
            let first = match messages.recv_timeout(RETRY_INTERVAL) {
                Err(RecvTimeoutError::Disconnected) => return,
                other => other.ok(),
            };
            for message in first.into_iter().chain(messages.try_iter().take(1_000)) {
                match message {
                    Message::Line(line) => self.unwritten.extend_from_slice(&line),
                    Message::Reopen => {
                        self.flush();
                        self.file = None;
                    }
                }
            }
            self.flush();
            // Under load, waking for every record would cost more than writing it.
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn flush(&mut self) {
        let written = self.write_all();
        match (self.health.has_failed.swap(written.is_err(), Ordering::Relaxed), written) {
            (false, Err(error)) => {
                tracing::error!(%error, path = ?self.path, "cannot write the audit log; refusing statements")
            }
            (true, Ok(())) => tracing::info!("the audit log is being written again"),
            _ => {}
        }
    }

    fn write_all(&mut self) -> io::Result<()> {
        let mut file = self.file.take().map_or_else(|| open(&self.path), Ok)?;
        while !self.unwritten.is_empty() {
            let count = Some(file.write(&self.unwritten)?).filter(|it| *it > 0).ok_or(io::ErrorKind::WriteZero)?;
            self.unwritten.advance(count);
            self.health.backlog_bytes.fetch_sub(count, Ordering::Relaxed);
        }
        self.file = Some(file);
        Ok(())
    }
}
