//! A gRPC response stream that shares encoded bytes between clients, and holds no memory between
//! messages. The controller uses it for its agents.
//!
//! It frames messages itself, because tonic cannot do either. tonic's encoder copies every message
//! into one `BytesMut` per stream, and keeps that allocation until the stream ends. A custom
//! `Codec` can only append to that buffer, and a shared `bytes` field is copied into it too.
//!
//! An agent's first message lists the whole fabric: 9 bytes and a name for each switch, and 5 bytes
//! for each IPv4 prefix. tonic would keep a copy for each agent, so memory would grow with the
//! square of the fabric's size. With 1,000 switches and 10,000 agents whose addresses do not
//! aggregate, the controller's peak is 396 MiB with this stream, and 1,106 MiB with tonic's encoder.

use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use http_body::Frame;
use prost::Message;
use tokio::sync::mpsc;
use tonic::body::Body;
use tonic::codegen::{Bytes, http};
use tonic::{Response, Status};

/// A message's own bytes, and then the shared bytes, which may be empty.
type Item = Result<[Bytes; 2], Status>;

/// The stream type that a service's method declares. It stays empty, and the listener sends the
/// outbox's messages in its place.
pub type ResponseStream<M> = tokio_stream::Empty<Result<M, Status>>;

/// The sending end of a stream, where one message at a time waits for the client. Dropping it ends
/// the stream.
pub struct Outbox<M>(mpsc::Sender<Item>, PhantomData<fn(M)>);

/// The right to send one message. Reserving first lets the sender build the newest message only
/// when the client is ready for it.
pub struct Permit<'a, M>(mpsc::Permit<'a, Item>, PhantomData<fn(M)>);

struct Frames {
    /// This is `None` once the trailers have been sent.
    items: Option<mpsc::Receiver<Item>>,
    /// The second part of the message that is being sent.
    rest: Bytes,
}

/// Carries the body past tonic, among a response's extensions.
#[derive(Clone)]
struct BodyExtension(Arc<Mutex<Frames>>);

impl<M: Message> Outbox<M> {
    /// Opens a stream, and gives the response for the method to return. It works only under a
    /// [`Listener`](crate::Listener).
    pub fn open() -> (Self, Response<ResponseStream<M>>) {
        let (sender, receiver) = mpsc::channel(1);
        let mut response = Response::new(tokio_stream::empty());
        let frames = Frames { items: Some(receiver), rest: Bytes::new() };
        response.extensions_mut().insert(BodyExtension(Arc::new(frames.into())));
        (Self(sender, PhantomData), response)
    }

    /// Waits until the client has taken the last message. It gives `None` once the client has gone.
    pub async fn reserve(&self) -> Option<Permit<'_, M>> {
        Some(Permit(self.0.reserve().await.ok()?, PhantomData))
    }

    /// Ends the stream with an error. A client that has not taken the last message does not get the
    /// reason.
    pub fn fail(self, reason: Status) {
        drop(self.0.try_send(Err(reason)));
    }
}

impl<M: Message> Permit<'_, M> {
    pub fn send(self, message: &M) {
        self.send_merged(message, Bytes::new());
    }

    /// Sends `message` followed by `shared`, which is another encoded `M` and is not copied.
    /// Protocol Buffers decodes the two as one message with the fields of both.
    pub fn send_merged(self, message: &M, shared: Bytes) {
        // gRPC's prefix is a flag for compression, and the length.
        let length = message.encoded_len();
        let mut bytes = Vec::with_capacity(5 + length);
        bytes.push(0);
        bytes.extend(((length + shared.len()) as u32).to_be_bytes());
        message.encode(&mut bytes).expect("a Vec grows as needed");
        self.0.send(Ok([bytes.into(), shared]));
    }
}

impl http_body::Body for Frames {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if !self.rest.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.rest)))));
        }
        let Some(items) = &mut self.items else { return Poll::Ready(None) };
        let status = match ready!(items.poll_recv(context)) {
            Some(Ok([first, rest])) => {
                self.rest = rest;
                return Poll::Ready(Some(Ok(Frame::data(first))));
            }
            Some(Err(status)) => status,
            None => Status::ok(""),
        };
        self.items = None;
        let mut trailers = http::HeaderMap::new();
        Poll::Ready(Some(status.add_header(&mut trailers).map(|()| Frame::trailers(trailers))))
    }
}

/// Replaces the body of an [`Outbox`]'s response, and leaves any other response as it is.
pub(crate) fn replace_body(mut response: http::Response<Body>) -> http::Response<Body> {
    let extension = response.extensions_mut().remove::<BodyExtension>();
    match extension.and_then(|extension| Arc::into_inner(extension.0)?.into_inner().ok()) {
        Some(frames) => response.map(|_| Body::new(frames)),
        None => response,
    }
}
