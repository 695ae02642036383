//! Cancel requests. Each comes on a connection of its own, so a load balancer may send it to another instance.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;

use super::Proxy;
use crate::wire::{Fields, frontend, put_sized};

/// Follows the key in a request that has been passed on, so that it is not passed on again.
const PASSED_ON: &[u8] = b"peer";
const PEER_TIMEOUT: Duration = Duration::from_secs(2);

impl Proxy {
    /// Returns once the database has the request, so that it cannot hit the client's next statement.
    pub(super) async fn cancel(&self, key: &[u8]) {
        let mut rest = Fields(key);
        let (Ok(id), Ok(secret)) = (rest.number(), rest.number()) else { return };
        if self.clients.cancel(id, secret).await || !rest.0.is_empty() {
            return;
        }
        let mut request = BytesMut::new();
        request.put_slice(if self.options.proxy_protocol { super::proxy_protocol::OWN_HEADER } else { b"" });
        put_sized(&mut request, |out| {
            out.put_u32(frontend::CANCEL_REQUEST);
            out.put_slice(key);
            out.put_slice(PASSED_ON);
        });
        let mut deliveries = JoinSet::new();
        for peer in &self.options.peers {
            // One name may stand for all instances.
            let addresses =
                lookup_host(peer).await.inspect_err(|error| tracing::warn!(peer, %error, "cannot find a peer"));
            for address in addresses.into_iter().flatten() {
                let delivery = tokio::time::timeout(PEER_TIMEOUT, deliver(address, request.to_vec()));
                deliveries.spawn(async move {
                    if let Err(error) = delivery.await.unwrap_or_else(|late| Err(late.into())) {
                        tracing::warn!(%address, %error, "cannot pass a cancel request to a peer");
                    }
                });
            }
        }
        while deliveries.join_next().await.is_some() {}
    }
}

async fn deliver(peer: SocketAddr, request: Vec<u8>) -> std::io::Result<()> {
    let mut socket = TcpStream::connect(peer).await?;
    socket.write_all(&request).await?;
    // The only answer is that the peer closes the connection.
    socket.read(&mut [0]).await.map(drop)
}
