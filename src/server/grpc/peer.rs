//! PeerService: carries the messages between a stream and `failover`.
//!
//! A link waits for no budget. The writes that hold those are themselves waiting for the standby.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use bytes::{Buf, BytesMut};
use http::HeaderMap;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use tokio::sync::mpsc::unbounded_channel;
use tonic::Status;

use super::cluster::member;
use super::wire::{Call, PREFIX_LEN, Replies, check_len, decode, encode};
use crate::server::failover::proto::{FollowRequest, FollowResponse};
use crate::server::failover::{Failover, answer_greeting, lead};
use crate::server::net::{Favour, SMALL_MESSAGE_LEN, Stream};

pub(super) const METHODS: [&str; 2] = ["Greet", "Follow"];
/// The number of `FollowResponse.payload`.
const PAYLOAD: u32 = 15;

pub(super) async fn call(
    failover: Option<&Arc<Failover>>,
    call: &mut Call<'_>,
    method: &str,
    favour: &Favour,
) -> Result<(), Status> {
    let failover = member(failover)?;
    if method == "Follow" {
        let _favoured = favour.grant();
        return follow(failover, call).await;
    }
    let reply = answer_greeting(failover, call.only_message().await?.decode()?)?;
    let mut replies = Replies::default();
    encode::message(&mut replies.output, &reply);
    call.send(replies);
    Ok(())
}

async fn follow(failover: &Arc<Failover>, call: &mut Call<'_>) -> Result<(), Status> {
    let ((requests, received), (sender, mut responses)) =
        (unbounded_channel(), unbounded_channel());
    let (mut leading, mut input) = (pin!(lead(failover, received, sender)), BytesMut::new());
    call.begin_response(HeaderMap::new());
    loop {
        tokio::select! {
            biased;
            cause = &mut leading => return Err(Status::unavailable(format!("{cause:#}"))),
            Some(response) = responses.recv() => call.send(frame(response)),
            request = next_request(call.stream, &mut input) => {
                call.stream.check_wanted()?;
                let _ = requests.send(request?);
            }
        }
    }
}

/// It loses nothing if it is dropped.
async fn next_request(stream: &mut Stream, input: &mut BytesMut) -> Result<FollowRequest, Status> {
    loop {
        if let Some((&[_, a, b, c, d], rest)) = input.split_first_chunk::<PREFIX_LEN>() {
            let len = u32::from_be_bytes([a, b, c, d]) as usize;
            check_len("request message", len, SMALL_MESSAGE_LEN)?;
            if len <= rest.len() {
                input.advance(PREFIX_LEN);
                return decode(input.split_to(len).freeze());
            }
        }
        let has_more = poll_fn(|context| match stream.try_input(context)? {
            Some(has_more) => Poll::Ready(Ok(has_more)),
            None => stream.poll_idle(context, false).map(Err),
        });
        if !has_more.await? {
            return Err(Status::cancelled("the other node has ended the link"));
        }
        input.extend_from_slice(&std::mem::take(&mut stream.input));
    }
}

/// The payload is not copied.
fn frame(mut response: FollowResponse) -> Replies {
    let (len, mut replies) = (response.encoded_len(), Replies::default());
    let (payload, output) = (std::mem::take(&mut response.payload), &mut replies.output);
    encode::begin_message(output, len);
    response.encode_raw(&mut output.bytes);
    if !payload.is_empty() {
        encode_key(PAYLOAD, WireType::LengthDelimited, &mut output.bytes);
        encode_varint(payload.len() as u64, &mut output.bytes);
        output.attach(payload);
    }
    replies
}
