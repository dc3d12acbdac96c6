//! Reading a call's requests, each within the limits before it is in memory.

use std::future::poll_fn;
use std::ops::Range;
use std::task::Poll;

use bytes::Bytes;
use tonic::Status;

use super::assembly::{Assembly, RequestKind};
use super::call::{Call, check_len};
use super::framing::{Framed, PREFIX_LEN};
use super::inflate::INFLATER_COST;
use super::message::Message;
use super::receiving::{Arriving, Postponed};
use crate::server::net::Kind;

pub(crate) const CUT_SHORT: &str = "the request ended in the middle of a message";

pub(crate) enum Received {
    Message(Message),
    /// Too large, or damaged. The messages after it can still be read.
    Refused(Status),
    /// Nothing has come yet, or has room yet.
    Nothing,
    End,
}

impl Call<'_> {
    /// An error ends the call. With `wait`, the caller must have dropped all earlier messages.
    /// [`Received::Nothing`] comes only without it.
    #[inline]
    pub async fn receive(&mut self, wait: bool) -> Result<Received, Status> {
        if wait {
            (self.receiving.has_reply_room, self.receiving.is_oversize) = (false, false);
        }
        if let Some(postponed) = self.receiving.postponed.take()
            && let Some(received) = Box::pin(self.go_on(*postponed, wait)).await?
        {
            return Ok(received);
        }
        loop {
            let (flag, message) = match self.receiving.deframer.next(&mut self.stream.input) {
                Some(Framed::Whole { flag, bytes }) => {
                    (flag, Message { bytes, record: None, share: None })
                }
                Some(Framed::Begun { flag, len }) => {
                    match Box::pin(self.go_on(Postponed::Begun { flag, len }, wait)).await? {
                        Some(received) => return Ok(received),
                        None => continue,
                    }
                }
                Some(Framed::Piece { bytes, is_last }) => match self.add_piece(bytes, is_last) {
                    Some(whole) => whole,
                    None => continue,
                },
                None => match self.fill_input(wait).await? {
                    Some(true) => continue,
                    Some(false) if self.receiving.deframer.is_between_messages() => {
                        return Ok(Received::End);
                    }
                    Some(false) => return Err(Status::internal(CUT_SHORT)),
                    None => return Ok(Received::Nothing),
                },
            };
            self.stream.account().set_awaits_request(false);
            if flag == 0 && !self.receiving.is_oversize {
                return Ok(Received::Message(message));
            }
            let message = Message { bytes: message.bytes_to_keep(), ..message };
            let received = Box::pin(self.go_on(Postponed::Whole { flag, message }, wait)).await?;
            return Ok(received.unwrap_or(Received::Nothing));
        }
    }

    /// Gives `take` the small, plain messages that are already here, for as long as it takes them.
    /// That costs far less than a [`Self::receive`] for each.
    #[inline]
    pub fn take_ready(&mut self, mut take: impl FnMut(&Bytes, Range<usize>) -> bool) {
        let (input, mut taken) = (&mut self.stream.input, 0);
        while let Some(len) = self.receiving.deframer.plain_len(&input[taken..])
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
                    if message.share.is_none() {
                        self.stream.also_kept = message.bytes.len();
                    }
                }
            }
        }
        Err(Status::internal("this method takes one request, but more came"))
    }

    /// Reads more input. Gives false at the request's end, and `None` if nothing has come yet.
    #[inline]
    fn fill_input(&mut self, wait: bool) -> impl Future<Output = Result<Option<bool>, Status>> {
        let is_owed = !(self.may_idle && self.receiving.deframer.is_between_messages());
        poll_fn(move |context| match self.stream.try_input(context)? {
            None if wait => self.stream.poll_idle(context, is_owed).map(Err),
            filled => Poll::Ready(Ok(filled)),
        })
    }

    /// Takes a step that needs room. `None` if the message's pieces are to be read next.
    async fn go_on(&mut self, mut step: Postponed, wait: bool) -> Result<Option<Received>, Status> {
        let done = match &mut step {
            &mut Postponed::Begun { flag, len } => {
                self.begin_message(flag, len, wait).await.map(|it| it.then_some(None))
            }
            Postponed::Whole { flag, message } => {
                if *flag != 0 {
                    // An encoding that cannot be read is the whole call's fault.
                    self.encoding.inflater(*flag, &[])?;
                }
                let unpacked = self.unpack(*flag, message, wait).await;
                unpacked.map(|it| it.map(|message| Some(Received::Message(message))))
            }
        };
        match done {
            Ok(Some(received)) => Ok(received),
            Ok(None) => {
                self.receiving.postponed = Some(Box::new(step));
                Ok(Some(Received::Nothing))
            }
            // Only this message is refused, unless the stream itself has ended.
            Err(refusal) => self.stream.check_wanted().map(|()| Some(Received::Refused(refusal))),
        }
    }

    /// `None` if it would have to wait, and may not.
    async fn unpack(
        &mut self,
        flag: u8,
        message: &mut Message,
        wait: bool,
    ) -> Result<Option<Message>, Status> {
        self.settle_oversize(message).await?;
        if flag == 0 {
            return Ok(Some(std::mem::take(message)));
        }
        let Some(mut inflated) = self.inflate(flag, message, wait).await? else { return Ok(None) };
        *message = Message::default();
        self.settle_oversize(&mut inflated).await?;
        Ok(Some(inflated))
    }

    /// False if it would have to wait, and may not.
    async fn begin_message(&mut self, flag: u8, len: usize, wait: bool) -> Result<bool, Status> {
        check_len(self.request_name(), len, self.max_request_len)?;
        let (kind, besides) =
            if flag == 0 { (self.request_kind, 0) } else { (RequestKind::Other, INFLATER_COST) };
        let share = match self.stream.account().is_public() {
            // These are small, and must take nothing from callers who have a token.
            true => {
                self.stream.also_kept = len;
                Some(self.stream.account().count(Kind::Request, 0))
            }
            false => self.room_for_request(len, besides, false, wait).await?,
        };
        let Some(share) = share else { return Ok(false) };
        self.receiving.arriving = Some(Arriving::new(flag, len, Assembly::new(kind, len), share));
        Ok(true)
    }

    /// The pieces of a message that was refused are dropped.
    fn add_piece(&mut self, piece: Bytes, is_last: bool) -> Option<(u8, Message)> {
        let arriving = &mut self.receiving.arriving;
        if arriving.as_mut().is_none_or(|arriving| arriving.push(piece)) {
            self.stream.account().set_awaits_request(false);
        }
        arriving.take_if(|_| is_last).map(|whole| whole.finish())
    }
}
