//! A gRPC call on a stream: messages in, within the limits, and replies and a status out.

use std::future::poll_fn;
use std::ops::Range;
use std::task::Poll;

use bytes::{Buf, Bytes};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use tokio::task::yield_now;
use tonic::{Code, Status};

use super::assembly::{Assembly, RequestKind, with_value};
use super::compression::{ENCODINGS, Encoding, GRPC_ACCEPT_ENCODING};
use super::encode;
use super::framing::{Deframer, Framed, PREFIX_LEN, SMALL_MESSAGE_LEN};
use super::headers::GRPC;
use crate::rpc::MAX_MESSAGE_LEN;
use crate::server::net::{Output, Share, Stream};
use crate::store::Record;

/// A streaming method goes on while less than this is unread.
const UNREAD_BYTES: usize = 128 << 10;
/// The thread's other streams get a turn after each step.
const INFLATE_STEP: usize = 256 << 10;
/// A message counts as making progress only for each 1/64 of it, so a trickle cannot hold memory.
const PROGRESS_STEPS: usize = 64;

pub(crate) const CUT_SHORT: &str = "the request ended in the middle of a message";

pub(crate) struct Call<'a> {
    pub stream: &'a mut Stream,
    pub max_request_len: usize,
    pub request_kind: RequestKind,
    /// Whether the caller may go quiet between messages without stalling.
    pub may_idle: bool,
    deframer: Deframer,
    encoding: Encoding,
    arriving: Option<Box<Arriving>>,
    /// False after a wait for memory has failed. The stream waits again only once it has got some.
    may_wait: bool,
}

struct Arriving {
    flag: u8,
    assembly: Assembly,
    share: Share,
    progress_step: usize,
    since_progress: usize,
}

impl Arriving {
    /// Adds a piece, and returns whether enough has now arrived to count as progress.
    fn push(&mut self, piece: Bytes) -> bool {
        self.since_progress += piece.len();
        self.assembly.push(piece);
        let is_step = self.since_progress >= self.progress_step;
        if is_step {
            self.since_progress = 0;
        }
        is_step
    }
}

pub(crate) struct Message {
    pub bytes: Bytes,
    /// A put's key and value, if they were taken out as they arrived.
    pub record: Option<Record>,
    /// Its count in the bytes in flight. `None` for a small message that came in one piece.
    pub share: Option<Share>,
}

pub(crate) enum Received {
    Message(Message),
    /// Too large, or damaged. The messages after it can still be read.
    Refused(Status),
    /// Nothing has come yet.
    Nothing,
    End,
}

/// Replies that are sent together.
#[derive(Default)]
pub(crate) struct Replies {
    pub output: Output,
    reserved: Option<Share>,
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
            max_request_len: SMALL_MESSAGE_LEN,
            request_kind: RequestKind::Other,
            may_idle: false,
            deframer: Deframer::default(),
            encoding: Encoding::of(headers),
            arriving: None,
            may_wait: true,
        }
    }

    /// An error ends the call. [`Received::Nothing`] comes only without `wait`.
    #[inline]
    pub async fn receive(&mut self, wait: bool) -> Result<Received, Status> {
        loop {
            match self.deframer.next(&mut self.stream.input) {
                Some(Framed::Whole { flag, bytes }) => {
                    return self.unpack(flag, Message { bytes, record: None, share: None }).await;
                }
                Some(Framed::Begun { flag, len }) => {
                    if let Err(refusal) = Box::pin(self.begin_message(flag, len)).await {
                        return self.refused(refusal);
                    }
                }
                Some(Framed::Piece { bytes, is_last }) => {
                    if let Some((flag, message)) = self.add_piece(bytes, is_last) {
                        return self.unpack(flag, message).await;
                    }
                }
                None => match self.fill_input(wait).await? {
                    Some(true) => {}
                    Some(false) if self.deframer.is_between_messages() => return Ok(Received::End),
                    Some(false) => {
                        return Err(Status::internal(CUT_SHORT));
                    }
                    None => return Ok(Received::Nothing),
                },
            }
        }
    }

    /// Gives `take` the small, plain messages that are already here, for as long as it takes them.
    /// That costs far less than a [`Self::receive`] for each.
    #[inline]
    pub fn take_ready(&mut self, mut take: impl FnMut(&Bytes, Range<usize>) -> bool) {
        let (input, mut taken) = (&mut self.stream.input, 0);
        while let Some(len) = self.deframer.plain_len(&input[taken..])
            && take(input, taken + PREFIX_LEN..taken + PREFIX_LEN + len)
        {
            taken += PREFIX_LEN + len;
        }
        // As in `receive`, `split_to` frees a buffer that is used up.
        drop(input.split_to(taken));
    }

    /// Reads to the end of the request, and checks that an answer is still wanted.
    #[inline]
    pub async fn only_message(&mut self) -> Result<Message, Status> {
        let mut message = match self.receive(true).await? {
            Received::Message(message) => message,
            Received::Refused(status) => return Err(status),
            Received::Nothing | Received::End => return Err(Status::internal("no request came")),
        };
        let mut wait = false;
        while self.stream.input.is_empty() {
            match self.fill_input(wait).await? {
                Some(true) => {}
                Some(false) => return self.stream.check_wanted().map(|()| message),
                // The stream's end has not arrived yet, and may never.
                None => {
                    wait = true;
                    // A slice of the connection's buffer would keep all of it.
                    if message.share.is_none() || !message.bytes.is_unique() {
                        message.bytes = Bytes::copy_from_slice(&message.bytes);
                    }
                    let account = self.stream.account();
                    message.share.get_or_insert_with(|| account.count(message.bytes.len()));
                }
            }
        }
        Err(Status::internal("this method takes one request, but more came"))
    }

    /// Reads more input. Gives false at the request's end, and `None` if nothing has come yet.
    #[inline]
    fn fill_input(&mut self, wait: bool) -> impl Future<Output = Result<Option<bool>, Status>> {
        let is_owed = !(self.may_idle && self.deframer.is_between_messages());
        poll_fn(move |context| match self.stream.try_input(context)? {
            None if wait => self.stream.poll_idle(context, is_owed).map(Err),
            filled => Poll::Ready(Ok(filled)),
        })
    }

    async fn begin_message(&mut self, flag: u8, len: usize) -> Result<(), Status> {
        check_len("request message", len, self.max_request_len)?;
        let share = self.reserve(len).await?;
        let kind = if flag == 0 { self.request_kind } else { RequestKind::Other };
        let (assembly, progress_step) = (Assembly::new(kind, len), len / PROGRESS_STEPS);
        self.arriving =
            Some(Box::new(Arriving { flag, assembly, share, progress_step, since_progress: 0 }));
        Ok(())
    }

    /// The pieces of a message that was refused are dropped.
    fn add_piece(&mut self, piece: Bytes, is_last: bool) -> Option<(u8, Message)> {
        let has_progressed = self.arriving.as_mut().is_none_or(|arriving| arriving.push(piece));
        if has_progressed {
            self.stream.account().set_awaits_request(false);
        }
        let Arriving { flag, assembly, share, .. } = *self.arriving.take_if(|_| is_last)?;
        let (bytes, record) = assembly.finish();
        Some((flag, Message { bytes, record, share: Some(share) }))
    }

    #[inline]
    async fn unpack(&mut self, flag: u8, message: Message) -> Result<Received, Status> {
        self.stream.account().set_awaits_request(false);
        if flag == 0 {
            return Ok(Received::Message(message));
        }
        Box::pin(self.inflate(flag, message)).await
    }

    /// Refuses only this message, unless the stream itself has ended.
    fn refused(&mut self, refusal: Status) -> Result<Received, Status> {
        self.stream.check_wanted().map(|()| Received::Refused(refusal))
    }

    async fn inflate(&mut self, flag: u8, compressed: Message) -> Result<Received, Status> {
        let mut inflater = self.encoding.inflater(flag, &compressed.bytes)?;
        let (mut bytes, mut share) = (Vec::new(), self.stream.account().count(0));
        let limit = self.max_request_len;
        let inflated = async {
            // One byte more tells a small message from a large one.
            let mut room = SMALL_MESSAGE_LEN + 1;
            while !inflater.step(&mut bytes, room)? {
                if bytes.len() > limit {
                    return Err(Status::resource_exhausted(format!(
                        "request message: must be at most {limit} bytes, but inflates to more"
                    )));
                }
                if bytes.len() == room {
                    let more = room.min(INFLATE_STEP).min(limit + 1 - room);
                    share.merge(self.reserve_large(more).await?);
                    room += more;
                }
                self.stream.wait(yield_now()).await?;
            }
            Ok(())
        };
        if let Err(refusal) = inflated.await {
            return self.refused(refusal);
        }
        share.resize(bytes.len());
        Ok(Received::Message(Message { bytes: bytes.into(), record: None, share: Some(share) }))
    }

    /// Counts a message against the bytes in flight. Only a large one can wait, or be refused.
    pub async fn reserve(&mut self, len: usize) -> Result<Share, Status> {
        if len <= SMALL_MESSAGE_LEN {
            return Ok(self.stream.account().count(len));
        }
        self.reserve_large(len).await
    }

    async fn reserve_large(&mut self, len: usize) -> Result<Share, Status> {
        let reserved = match self.stream.account().try_reserve(len) {
            Some(share) => Ok(share),
            None => {
                let account = self.stream.account().clone();
                account.set_awaits_request(false);
                Box::pin(self.stream.wait(account.reserve(len, self.may_wait))).await?
            }
        };
        self.may_wait = reserved.is_ok();
        reserved
    }

    /// Makes room in `replies` for a reply that can be refused, because nothing was changed.
    #[inline]
    pub async fn admit_reply(&mut self, replies: &mut Replies, len: usize) -> Result<(), Status> {
        if len > SMALL_MESSAGE_LEN {
            check_len("reply", len, MAX_MESSAGE_LEN)?;
            let share = self.reserve_large(len).await?;
            match &mut replies.reserved {
                Some(reserved) => reserved.merge(share),
                None => replies.reserved = Some(share),
            }
        }
        Ok(())
    }

    /// Adds the reply to a write. One that `changed` something must be sent, whatever the limit.
    #[inline]
    pub async fn add_reply(
        &mut self,
        replies: &mut Replies,
        reply: &impl prost::Message,
        changed: bool,
    ) -> Result<(), Status> {
        if !changed {
            self.admit_reply(replies, reply.encoded_len()).await?;
        }
        encode::message(&mut replies.output, reply);
        Ok(())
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

impl Message {
    /// A copy to forward, in case the cache turns out to have been handed over.
    #[inline]
    pub fn spare(&self) -> Self {
        // A small message is a slice of the connection's buffer, and would keep all of it alive.
        let bytes = if self.share.is_some() {
            self.bytes.clone()
        } else {
            Bytes::copy_from_slice(&self.bytes)
        };
        Self { bytes, record: self.record.clone(), share: None }
    }

    /// The message as it was sent, with any value put back. Not for Pipeline requests.
    pub fn whole(&self) -> Bytes {
        self.record.as_ref().map_or_else(|| self.bytes.clone(), |it| with_value(&self.bytes, it))
    }

    #[inline]
    pub fn decode<T: prost::Message + Default>(&mut self) -> Result<T, Status> {
        decode(std::mem::take(&mut self.bytes))
    }
}

#[inline]
pub(crate) fn decode<T: prost::Message + Default>(bytes: Bytes) -> Result<T, Status> {
    T::decode(bytes).map_err(|error| Status::invalid_argument(error.to_string()))
}
