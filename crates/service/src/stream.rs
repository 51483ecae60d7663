//! A stream of answers that holds no memory between them.
//!
//! tonic gives each stream a buffer, which grows to the largest message and stays so until the stream
//! ends. Here each message has its own, which is freed once it is sent.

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

/// The two parts of a message. The second may be empty.
type Item = Result<[Bytes; 2], Status>;

/// What a method declares that it returns. The listener sends the outbox's messages in its place.
pub type Answers<M> = tokio_stream::Empty<Result<M, Status>>;

/// One message at a time waits here for the client. Dropping it ends the stream.
pub struct Outbox<M>(mpsc::Sender<Item>, PhantomData<fn(M)>);

/// The place of the next message.
pub struct Room<'a, M>(mpsc::Permit<'a, Item>, PhantomData<fn(M)>);

struct Frames {
    /// It is `None` after the trailers.
    items: Option<mpsc::Receiver<Item>>,
    /// The second part of the message that is being sent.
    rest: Bytes,
}

/// Carries the body past tonic, among a response's extensions.
#[derive(Clone)]
struct Parcel(Arc<Mutex<Frames>>);

impl<M: Message> Outbox<M> {
    /// Also gives the response, for a method that a [`Listener`](crate::Listener) serves.
    pub fn open() -> (Self, Response<Answers<M>>) {
        let (sender, receiver) = mpsc::channel(1);
        let mut response = Response::new(tokio_stream::empty());
        let frames = Frames { items: Some(receiver), rest: Bytes::new() };
        response.extensions_mut().insert(Parcel(Arc::new(frames.into())));
        (Self(sender, PhantomData), response)
    }

    /// Gives `None` once the client has gone.
    pub async fn reserve(&self) -> Option<Room<'_, M>> {
        Some(Room(self.0.reserve().await.ok()?, PhantomData))
    }

    /// A client that has not taken the last message does not learn the reason.
    pub fn fail(self, reason: Status) {
        drop(self.0.try_send(Err(reason)));
    }
}

impl<M: Message> Room<'_, M> {
    pub fn send(self, message: &M) {
        self.send_merged(message, Bytes::new());
    }

    /// `shared` is another encoded `M`, which is not copied. Protocol Buffers decodes the two as
    /// one message with the fields of both.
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

/// Gives the response of an [`Outbox`] its body, and leaves any other as it is.
pub(crate) fn unpack(mut response: http::Response<Body>) -> http::Response<Body> {
    let parcel = response.extensions_mut().remove::<Parcel>();
    match parcel.and_then(|parcel| Arc::into_inner(parcel.0)?.into_inner().ok()) {
        Some(frames) => response.map(|_| Body::new(frames)),
        None => response,
    }
}
