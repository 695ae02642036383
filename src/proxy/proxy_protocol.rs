//! The PROXY protocol, versions 1 and 2, by which a load balancer passes on the client's address.

use std::io;
use std::net::SocketAddr;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// For a connection that is nobody's but the sender's own.
pub const OWN_HEADER: &[u8] = b"PROXY UNKNOWN\r\n";

/// Reads the header and no further. None for the balancer's own connection, such as a health check.
pub async fn client_address(socket: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let (mut seen, mut piece) = (Vec::new(), [0; 256]);
    loop {
        let (taken, count) = (seen.len(), socket.peek(&mut piece).await?);
        seen.extend(piece.iter().take(count));
        let parsed = match ProxyHeader::parse(&seen, ParseConfig { include_tlvs: false, ..ParseConfig::default() }) {
            _ if count == 0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok((header, length)) => Some((header.proxied_address().map(|it| it.source), length)),
            Err(Error::BufferTooShort) => None,
            Err(_) => return Err(io::ErrorKind::InvalidData.into()),
        };
        let wanted = parsed.map_or(count, |(_, length)| length.saturating_sub(taken));
        socket.read_exact(piece.get_mut(..wanted).unwrap_or_default()).await?;
        if let Some((address, _)) = parsed {
            return Ok(address);
        }
    }
}
