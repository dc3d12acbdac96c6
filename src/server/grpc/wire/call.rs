//! A gRPC call on a stream: its replies and its status.

use bytes::Buf;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use tonic::{Code, Status};

use super::assembly::RequestKind;
use super::compression::{ENCODINGS, Encoding, GRPC_ACCEPT_ENCODING};
use super::headers::GRPC;
use super::receiving::Receiving;
use crate::server::net::{Output, SMALL_MESSAGE_LEN, Share, Stream};
use crate::server::role::{Route, Sender};
use crate::slot::SlotSet;

/// A streaming method goes on while less than this is unread.
const UNREAD_BYTES: usize = 128 << 10;

pub(crate) struct Call<'a> {
    pub stream: &'a mut Stream,
    /// The name of its cache, unless that is the default one.
    pub cache: Option<&'a [u8]>,
    pub route: Route,
    /// In a cluster, for a call that another shard has passed on.
    pub sender: Sender,
    /// In a cluster, for one shard's part of a call: the slots that it is for.
    pub scope: Option<Box<SlotSet>>,
    /// However it ends, it is not to be sent another way.
    pub is_final: bool,
    pub max_request_len: usize,
    pub request_kind: RequestKind,
    /// Whether the caller may go quiet between messages without stalling.
    pub may_idle: bool,
    /// Whether its requests can bring values for this server's cache.
    pub may_store: bool,
    pub(super) encoding: Encoding,
    pub(super) receiving: Receiving,
    /// False after a wait for memory has failed. The stream waits again only once it has got some.
    pub(super) may_wait: bool,
}

/// Replies that are sent together.
#[derive(Default)]
pub(crate) struct Replies {
    pub output: Output,
    pub(super) reserved: Option<Share>,
}

pub(crate) fn check_len(what: &str, len: usize, limit: usize) -> Result<(), Status> {
    if len > limit {
        let message = format!("{what}: must be at most {limit} bytes, but has {len}");
        return Err(Status::resource_exhausted(message));
    }
    Ok(())
}

impl<'a> Call<'a> {
    #[inline]
    pub fn new(stream: &'a mut Stream, headers: &HeaderMap) -> Self {
        Self {
            stream,
            cache: None,
            route: Route::default(),
            sender: None,
            scope: None,
            is_final: false,
            max_request_len: SMALL_MESSAGE_LEN,
            request_kind: RequestKind::Other,
            may_idle: false,
            may_store: false,
            encoding: Encoding::of(headers),
            receiving: Receiving::default(),
            may_wait: true,
        }
    }

    pub(super) fn request_name(&self) -> &'static str {
        match self.request_kind {
            RequestKind::Put => "request message (see --max-value-size)",
            _ => "request message",
        }
    }

    #[inline]
    pub fn begin_response(&mut self, headers: HeaderMap) {
        let head = self.head(headers);
        self.stream.send_head(head, false);
    }

    #[inline]
    fn head(&self, mut headers: HeaderMap) -> Response<()> {
        headers.insert(CONTENT_TYPE, GRPC);
        if !matches!(self.encoding, Encoding::Identity) {
            headers.insert(GRPC_ACCEPT_ENCODING, ENCODINGS);
        }
        let mut head = Response::new(());
        *head.headers_mut() = headers;
        head
    }

    #[inline]
    pub fn send(&mut self, replies: Replies) {
        if !self.stream.has_begun_response() {
            self.begin_response(HeaderMap::new());
        }
        if replies.output.has_remaining() {
            self.stream.send(replies.output, replies.reserved, false);
        }
    }

    /// Waits while many replies are unread, so that a client that does not read stops being served.
    pub async fn wait_for_reader(&mut self) -> Result<(), Status> {
        self.stream.wait_for_reader(UNREAD_BYTES).await
    }

    /// For a call that keeps up to `bytes` more for as long as its reader is behind.
    pub async fn wait_for_reader_keeping(&mut self, bytes: usize) -> Result<(), Status> {
        self.stream.also_kept += bytes;
        let waited = self.wait_for_reader().await;
        self.stream.also_kept -= bytes;
        waited
    }

    /// Sends the status, and returns its code.
    #[inline]
    pub fn end(self, outcome: Result<(), Status>) -> Code {
        let mut trailers = HeaderMap::new();
        match &outcome {
            Ok(()) => _ = trailers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0")),
            // This cannot fail: `add_header` escapes whatever a header may not hold.
            Err(status) => _ = status.add_header(&mut trailers),
        }
        if self.stream.has_begun_response() {
            self.stream.send_trailers(trailers);
        } else {
            let head = self.head(trailers);
            self.stream.send_head(head, true);
        }
        outcome.map_or_else(|status| status.code(), |()| Code::Ok)
    }
}
