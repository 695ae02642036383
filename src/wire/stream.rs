//! A socket with its buffers.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::HEADER_BYTES;

const SMALL_BUFFER: usize = 4 << 10;
const LARGE_READ: usize = 64 << 10;

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Socket for T {}

/// TCP, a Unix socket, or TLS over either.
pub type Stream = Box<dyn Socket>;

pub struct Connection {
    pub stream: Stream,
    pub input: BytesMut,
    /// The last read filled the buffer, so more is likely to come.
    is_streaming: bool,
    needs_flush: bool,
}

impl Connection {
    pub fn new(stream: Stream) -> Self {
        Self { stream, input: BytesMut::new(), is_streaming: false, needs_flush: false }
    }

    /// The end of the stream is an error, since no peer may just stop.
    pub fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.input.reserve(if self.is_streaming { LARGE_READ } else { SMALL_BUFFER / 2 });
        let room = self.input.capacity() - self.input.len();
        let count = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(context))?;
        self.is_streaming = count == room || count >= SMALL_BUFFER;
        Poll::Ready(if count == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    /// Ready once all of `output` has gone. What was written is removed from it either way.
    pub fn poll_write(&mut self, context: &mut Context<'_>, output: &mut BytesMut) -> Poll<io::Result<()>> {
        while !output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => output.advance(count),
            }
            self.needs_flush = true;
        }
        if self.needs_flush {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Cancel safe.
    pub async fn write(&mut self, output: &mut BytesMut) -> io::Result<()> {
        poll_fn(|context| self.poll_write(context, output)).await
    }

    /// Sends the last words, and over TLS the notice without which libpq reports an "unexpected eof".
    pub async fn close(&mut self, output: &mut BytesMut) {
        let closing = async {
            self.write(output).await?;
            self.stream.shutdown().await
        };
        let _ = tokio::time::timeout(std::time::Duration::from_secs(1), closing).await;
    }

    /// Cancel safe.
    pub async fn fill(&mut self, count: usize) -> io::Result<()> {
        while self.input.len() < count {
            poll_fn(|context| self.poll_read(context)).await?;
        }
        Ok(())
    }

    /// The next message's tag and body. Cancel safe.
    pub async fn read_message(&mut self, limit: usize) -> io::Result<(u8, BytesMut)> {
        self.fill(HEADER_BYTES).await?;
        let header = super::header(&self.input).ok().flatten().filter(|(_, size)| *size <= limit);
        let (tag, size) =
            header.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "a message has an invalid length"))?;
        self.fill(size).await?;
        Ok((tag, self.input.split_to(size).split_off(HEADER_BYTES)))
    }

    /// Gives back what a large message made an idle connection's buffer grow to.
    pub fn shrink(buffer: &mut BytesMut) {
        if buffer.is_empty() && buffer.try_reclaim(2 * SMALL_BUFFER + 1) {
            *buffer = BytesMut::new();
        }
    }

    pub fn rest(&mut self) {
        self.is_streaming = false;
        Self::shrink(&mut self.input);
    }
}

/// For TLS in both directions.
#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but needs no build tools beyond a C compiler")]
pub fn crypto_provider() -> std::sync::Arc<tokio_rustls::rustls::crypto::CryptoProvider> {
    tokio_rustls::rustls::crypto::ring::default_provider().into()
}
