//! gRPC's length-prefixed messages, on HTTP/2 bodies.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderMap, HeaderValue, Response};
use http_body::{Body as _, Frame};
use http_body_util::StreamBody;
use hyper::body::Incoming;
use tokio::time::Sleep;
use tonic::Status;
use tonic::body::Body;

use crate::rpc::MAX_MESSAGE_LEN;
use crate::server::net::{ARRIVAL_TIMEOUT, Admission, Permit, counted, too_slow};

/// A byte that says whether it is compressed, and four for its length.
const PREFIX_LEN: usize = 5;

pub(super) struct Message {
    pub bytes: Bytes,
    pub permit: Option<Permit>,
}

pub(super) enum Received {
    Message(Message),
    /// Too large to take. The messages after it can still be read.
    Refused(Status),
    /// The stream has ended, with OK if cleanly.
    End(Status),
}

pub(super) struct MessageReader {
    body: Incoming,
    /// Received and not yet consumed.
    chunk: Bytes,
    state: State,
}

enum State {
    Prefix { bytes: [u8; PREFIX_LEN], have: usize },
    Body { bytes: Vec<u8>, len: usize, permit: Option<(Permit, Pin<Box<Sleep>>)> },
    Skipping { left: usize },
}

const BETWEEN_MESSAGES: State = State::Prefix { bytes: [0; PREFIX_LEN], have: 0 };

pub(super) fn check_len(what: &str, len: usize) -> Result<(), Status> {
    if len > MAX_MESSAGE_LEN {
        let message = format!("{what}: must be at most {MAX_MESSAGE_LEN} bytes, but has {len}");
        return Err(Status::resource_exhausted(message));
    }
    Ok(())
}

impl MessageReader {
    pub fn new(body: Incoming) -> Self {
        Self { body, chunk: Bytes::new(), state: BETWEEN_MESSAGES }
    }

    pub async fn next(&mut self, admission: &Admission) -> Received {
        poll_fn(|context| self.poll_next(context, admission)).await
    }

    #[inline]
    pub fn poll_next(
        &mut self,
        context: &mut Context<'_>,
        admission: &Admission,
    ) -> Poll<Received> {
        loop {
            if let Some(received) = self.consume_chunk(admission) {
                return Poll::Ready(received);
            }
            if let State::Body { permit: Some((_, timeout)), .. } = &mut self.state
                && timeout.as_mut().poll(context).is_ready()
            {
                return Poll::Ready(Received::End(too_slow()));
            }
            let end = match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) => {
                    self.chunk = frame.into_data().unwrap_or_default();
                    continue;
                }
                Some(Err(error)) => Status::cancelled(error.to_string()),
                None if matches!(self.state, State::Prefix { have: 0, .. }) => Status::ok(""),
                None => Status::internal("the request ended in the middle of a message"),
            };
            return Poll::Ready(Received::End(end));
        }
    }

    /// `None` once the chunk is used up.
    #[inline]
    fn consume_chunk(&mut self, admission: &Admission) -> Option<Received> {
        while !self.chunk.is_empty() {
            match &mut self.state {
                State::Prefix { bytes, have } => {
                    let taken = (PREFIX_LEN - *have).min(self.chunk.len());
                    self.chunk.copy_to_slice(&mut bytes[*have..*have + taken]);
                    *have += taken;
                    if *have == PREFIX_LEN {
                        let prefix = *bytes;
                        *have = 0;
                        if let Some(received) = self.begin_message(prefix, admission) {
                            return Some(received);
                        }
                    }
                }
                State::Body { bytes, len, permit } => {
                    bytes.extend_from_slice(
                        &self.chunk.split_to((*len - bytes.len()).min(self.chunk.len())),
                    );
                    if bytes.len() == *len {
                        let permit = permit.take().map(|(permit, _)| permit);
                        let message = Message { bytes: std::mem::take(bytes).into(), permit };
                        self.state = BETWEEN_MESSAGES;
                        return Some(Received::Message(message));
                    }
                }
                State::Skipping { left } => {
                    let skipped = (*left).min(self.chunk.len());
                    self.chunk.advance(skipped);
                    *left -= skipped;
                    if *left == 0 {
                        self.state = BETWEEN_MESSAGES;
                    }
                }
            }
        }
        None
    }

    #[inline]
    fn begin_message(
        &mut self,
        prefix: [u8; PREFIX_LEN],
        admission: &Admission,
    ) -> Option<Received> {
        let [compressed, len @ ..] = prefix;
        let len = u32::from_be_bytes(len) as usize;
        if compressed != 0 {
            return Some(Received::End(Status::unimplemented("compression is not supported")));
        }
        match check_len("request message", len).and_then(|()| admission.admit_message(len)) {
            Err(refusal) => {
                self.state = State::Skipping { left: len };
                Some(Received::Refused(refusal))
            }
            Ok(permit) if len <= self.chunk.len() => {
                Some(Received::Message(Message { bytes: self.chunk.split_to(len), permit }))
            }
            Ok(permit) => {
                let timed = |permit| (permit, Box::pin(tokio::time::sleep(ARRIVAL_TIMEOUT)));
                self.state =
                    State::Body { bytes: Vec::with_capacity(len), len, permit: permit.map(timed) };
                None
            }
        }
    }
}

impl Message {
    #[inline]
    pub fn decode<T: prost::Message + Default>(&mut self) -> Result<T, Status> {
        T::decode(std::mem::take(&mut self.bytes))
            .map_err(|error| Status::invalid_argument(error.to_string()))
    }
}

/// Replies that are sent together.
#[derive(Default)]
pub(super) struct ReplyBuffer {
    bytes: Vec<u8>,
    permits: Vec<Permit>,
}

impl ReplyBuffer {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { bytes: Vec::with_capacity(capacity), permits: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Adds a reply unless it is too large to send now. For reads, which can be refused harmlessly.
    #[inline]
    pub fn offer(
        &mut self,
        reply: &impl prost::Message,
        admission: &Admission,
    ) -> Result<(), Status> {
        let len = reply.encoded_len();
        check_len("reply", len)?;
        self.permits.extend(admission.admit_message(len)?);
        self.write(reply, len);
        Ok(())
    }

    /// Adds the reply to a write. If that changed nothing, it can be refused as a read's can.
    #[inline]
    pub fn add(
        &mut self,
        reply: &impl prost::Message,
        changed: bool,
        admission: &Admission,
    ) -> Result<(), Status> {
        if !changed {
            return self.offer(reply, admission);
        }
        self.push(reply, admission);
        Ok(())
    }

    /// Adds a reply that must be sent, because what it reports has happened.
    #[inline]
    pub fn push(&mut self, reply: &impl prost::Message, admission: &Admission) {
        let len = reply.encoded_len();
        self.permits.extend(admission.count_message(len));
        self.write(reply, len);
    }

    #[inline]
    fn write(&mut self, reply: &impl prost::Message, len: usize) {
        self.bytes.reserve(PREFIX_LEN + len);
        self.bytes.push(0);
        self.bytes.extend((len as u32).to_be_bytes());
        reply.encode_raw(&mut self.bytes);
    }

    fn into_bytes(self) -> Bytes {
        let bytes = self.bytes.into();
        if self.permits.is_empty() { bytes } else { counted(bytes, self.permits) }
    }

    pub fn into_response(self) -> Response<Body> {
        respond(stream::iter([Part::Replies(self), Part::End(Status::ok(""))]))
    }
}

pub(super) enum Part {
    Replies(ReplyBuffer),
    End(Status),
}

/// HTTP/2 polls `parts` only as the client reads, and never after the end.
pub(super) fn respond(parts: impl Stream<Item = Part> + Send + 'static) -> Response<Body> {
    let frames = parts.map(|part| {
        Ok::<_, Infallible>(match part {
            Part::Replies(replies) => Frame::data(replies.into_bytes()),
            Part::End(status) => {
                let mut trailers = HeaderMap::new();
                // It fails only on a message that cannot be a header, and it escapes those itself.
                let _ = status.add_header(&mut trailers);
                Frame::trailers(trailers)
            }
        })
    });
    let mut response = Response::new(Body::new(StreamBody::new(frames)));
    let content_type = HeaderValue::from_static("application/grpc");
    response.headers_mut().insert(http::header::CONTENT_TYPE, content_type);
    response
}
