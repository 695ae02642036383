//! `/healthz`, `/readyz` and `/metrics`.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use super::Proxy;

const MAX_CONNECTIONS: usize = 256;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

impl Proxy {
    pub async fn serve_http(self: Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            let accepted = listener.accept().await;
            let Ok((socket, _)) =
                accepted.inspect_err(|error| tracing::error!(%error, "cannot accept an HTTP connection"))
            else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            let proxy = Arc::clone(&self);
            let service = hyper::service::service_fn(move |request| {
                std::future::ready(Ok::<_, std::convert::Infallible>(
                    proxy.answer(request.method(), request.uri().path()),
                ))
            });
            let mut http = http1::Builder::new();
            let connection = http
                .keep_alive(false)
                .half_close(true)
                .max_buf_size(MAX_REQUEST_BYTES)
                .serve_connection(TokioIo::new(socket), service);
            connections.spawn(tokio::time::timeout(TIMEOUT, connection));
        }
    }

    fn answer(&self, method: &Method, path: &str) -> Response<String> {
        let plain = |status, text: &str| (status, "text/plain", format!("{text}\n"));
        let (status, kind, body) = match path {
            // HAProxy asks with OPTIONS unless it is told otherwise.
            _ if ![Method::GET, Method::HEAD, Method::OPTIONS].contains(method) => {
                plain(StatusCode::METHOD_NOT_ALLOWED, "use GET")
            }
            "/healthz" => plain(StatusCode::OK, "ok"),
            "/readyz" => {
                let obstacle = self.obstacle();
                let body = serde_json::json!({
                    "ready": obstacle.is_none(),
                    "reason": obstacle,
                    "policy_version": self.rules.load().policy.digest,
                    "reload_pending": self.reload_is_pending(),
                    "shadow": self.options.shadow,
                });
                (
                    obstacle.map_or(StatusCode::OK, |_| StatusCode::SERVICE_UNAVAILABLE),
                    "application/json",
                    format!("{body}\n"),
                )
            }
            "/metrics" => match self.metrics_text() {
                Ok(text) => (StatusCode::OK, prometheus::TEXT_FORMAT, text),
                Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
            },
            _ => plain(StatusCode::NOT_FOUND, "there are /healthz, /readyz and /metrics"),
        };
        let mut response = Response::new(body);
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        response
    }

    /// Why new clients should go to another instance.
    pub(super) fn obstacle(&self) -> Option<&'static str> {
        let obstacles = [
            (self.is_stopping.load(Ordering::Relaxed), "it is shutting down"),
            (self.catalog_is_stale(), "it cannot read the database's schema"),
            (self.audit_is_failing(), "it cannot write the audit log"),
        ];
        obstacles.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }
}
