//! Serves `/metrics` for Prometheus.

mod page;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::extract::connect_info::{ConnectInfo, Connected};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::IncomingStream;
pub use page::{Name, Page};
use tokio::sync::{Mutex, mpsc};

use crate::listener::Connection;
use crate::{Address, Caller, Listener, Need};

/// Gives the page's URL, for a `listener` that is reached at `address`.
pub fn url(listener: &Listener, address: &Address) -> String {
    match address {
        Address::Tcp(address) if listener.has_tls() => format!("https://{address}/metrics"),
        Address::Tcp(address) => format!("http://{address}/metrics"),
        Address::Unix(_) => address.to_string(),
    }
}

/// Makes the route `/metrics`. Only one page is built at a time, on a blocking thread.
pub fn route(page: impl Fn() -> Page + Clone + Send + Sync + 'static) -> Router {
    let build_lock = Arc::new(Mutex::new(()));
    let scrape = async move || {
        let build_lock = build_lock.lock_owned().await;
        let built = tokio::task::spawn_blocking(move || (page().into_text(), build_lock).0).await;
        let parts = built.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
        let body = Body::from_stream(tokio_stream::iter(parts.map(Ok::<_, Infallible>)));
        Ok::<_, StatusCode>(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], body))
    };
    Router::new().route("/metrics", get(scrape))
}

/// Serves `routes` to callers with the right to read, until the future is dropped.
pub async fn serve(listener: Listener, routes: Router) -> Result<()> {
    let service = routes.layer(middleware::from_fn(authorize));
    let service = service.into_make_service_with_connect_info::<Caller>();
    Ok(axum::serve(Incoming(listener.accept(b"http/1.1")), service).await?)
}

async fn authorize(
    ConnectInfo(caller): ConnectInfo<Caller>,
    request: Request,
    next: Next,
) -> Response {
    match caller.may(Need::Read).await {
        Ok(()) => next.run(request).await,
        Err(refusal) => (StatusCode::FORBIDDEN, refusal.message().to_owned()).into_response(),
    }
}

struct Incoming(mpsc::Receiver<Connection>);

impl axum::serve::Listener for Incoming {
    type Io = Connection;
    type Addr = ();

    async fn accept(&mut self) -> (Connection, ()) {
        match self.0.recv().await {
            Some(connection) => (connection, ()),
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Connected<IncomingStream<'_, Incoming>> for Caller {
    fn connect_info(stream: IncomingStream<'_, Incoming>) -> Self {
        stream.io().caller.clone()
    }
}
