//! Passing a call on as HTTP bodies, and its response back: for tonic's services, and for a
//! successor.

use std::collections::VecDeque;
use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::stream;
use http::{HeaderMap, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::mpsc;
use tonic::body::Body;
use tonic::{Code, Status};

use super::wire::{Call, Replies};
use crate::server::net::Stream;

/// What a request's body is made from.
pub(super) type Pieces = mpsc::Sender<Result<Frame<Bytes>, Status>>;

/// It knows when it has ended, so its last frame carries the end of the stream.
pub(super) fn body_of(frames: VecDeque<Frame<Bytes>>) -> Body {
    struct Frames(VecDeque<Frame<Bytes>>);
    impl http_body::Body for Frames {
        type Data = Bytes;
        type Error = Status;

        fn poll_frame(
            mut self: Pin<&mut Self>,
            _: &mut Context,
        ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
            Poll::Ready(self.0.pop_front().map(Ok))
        }

        fn is_end_stream(&self) -> bool {
            self.0.is_empty()
        }
    }
    Body::new(Frames(frames))
}

pub(super) fn streamed_body() -> (Pieces, Body) {
    let (pieces, mut received) = mpsc::channel(1);
    (pieces, Body::new(StreamBody::new(stream::poll_fn(move |it| received.poll_recv(it)))))
}

/// For a call whose request has been read. `buffered` is how much the other side keeps for it while
/// its caller does not read.
pub(super) async fn relay(
    call: &mut Call<'_>,
    response: Response<Body>,
    buffered: usize,
) -> Result<(), Status> {
    let Some(mut body) = relay_head(call, response)? else { return Ok(()) };
    loop {
        let frame = call.stream.wait(body.frame()).await?;
        if relay_frame(call, frame, buffered).await? {
            return Ok(());
        }
    }
}

/// Passes the request's bytes into `pieces` as they come, while the response comes back. The request
/// is ended early when `cut_off` resolves, so that all that was passed on is still answered.
pub(super) async fn relay_both_ways(
    call: &mut Call<'_>,
    pieces: Pieces,
    response: impl Future<Output = Result<Response<Body>, Status>>,
    cut_off: impl Future<Output = ()>,
    buffered: usize,
) -> Result<(), Status> {
    let (mut pieces, mut cut_off, mut response) =
        (Some(pieces), pin!(cut_off.fuse()), pin!(response));
    let response = loop {
        tokio::select! {
            response = &mut response => break response?,
            passed = pass_input(call.stream, &mut pieces) => passed?,
        }
    };
    let Some(mut body) = relay_head(call, response)? else { return Ok(()) };
    loop {
        tokio::select! {
            biased;
            () = &mut cut_off => pieces = None,
            frame = body.frame() => if relay_frame(call, frame, buffered).await? {
                return Ok(());
            },
            passed = pass_input(call.stream, &mut pieces) => passed?,
        }
    }
}

/// Passes one piece on, or sets `pieces` to `None`. It loses nothing if it is dropped.
async fn pass_input(stream: &mut Stream, pieces: &mut Option<Pieces>) -> Result<(), Status> {
    let Some(sender) = pieces.as_ref() else { return stream.wait(pending()).await };
    // If the other side has stopped reading, its status is on its way.
    if let Ok(room) = stream.wait(sender.reserve()).await? {
        let has_more = poll_fn(|context| match stream.try_input(context)? {
            Some(has_more) => Poll::Ready(Ok(has_more)),
            None => stream.poll_idle(context, false).map(Err),
        });
        if has_more.await? {
            stream.check_wanted()?;
            room.send(Ok(Frame::data(std::mem::take(&mut stream.input))));
            return Ok(());
        }
    }
    *pieces = None;
    Ok(())
}

/// Returns the body, unless the head has ended the response.
fn relay_head(call: &mut Call<'_>, response: Response<Body>) -> Result<Option<Body>, Status> {
    let (head, body) = response.into_parts();
    if check_status(&head.headers)? {
        return Ok(None);
    }
    if !call.stream.has_begun_response() {
        call.begin_response(head.headers);
    }
    Ok(Some(body))
}

/// Returns whether the response has ended well.
async fn relay_frame(
    call: &mut Call<'_>,
    frame: Option<Result<Frame<Bytes>, Status>>,
    buffered: usize,
) -> Result<bool, Status> {
    let frame = frame.ok_or_else(|| Status::internal("the response ended without a status"))??;
    if let Some(trailers) = frame.trailers_ref() {
        return check_status(trailers);
    }
    let (data, mut replies) = (frame.into_data().unwrap_or_default(), Replies::default());
    call.stream.also_kept = data.len() + buffered;
    // It may tell of a write, so it is sent even if no room comes.
    let _ = call.prepay(&mut replies, data.len()).await;
    call.stream.check_wanted()?;
    replies.output.attach(data);
    call.send(replies);
    call.stream.also_kept = 0;
    call.wait_for_reader_keeping(buffered).await?;
    Ok(false)
}

/// Returns whether there is one.
pub(super) fn check_status(headers: &HeaderMap) -> Result<bool, Status> {
    match Status::from_header_map(headers) {
        Some(status) if status.code() != Code::Ok => Err(status),
        status => Ok(status.is_some()),
    }
}
