//! One call to another node, and the messages that answer it.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::Stream;
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, Response};
use http_body::Frame;
use http_body_util::BodyExt;
use tonic::Status;
use tonic::body::Body;

use crate::rpc::{END_WITH_OK_HEADER, MAX_MESSAGE_LEN, SCOPE_HEADER};
use crate::server::grpc::forward::onward;
use crate::server::grpc::relay::{body_of, check_status};
use crate::server::grpc::wire::{Call, GRPC_ENCODING, PREFIX_LEN, check_len, encode};
use crate::server::net::Output;
use crate::server::role::{Node, Successor};

pub(crate) struct Responses {
    /// `None` once it has ended well.
    body: Option<Body>,
    /// What has come and has not been taken.
    arrived: Bytes,
    pub from: Arc<Successor>,
}

/// The caller's own headers, for a call that this node makes up. Without a path it is the same method.
pub(crate) fn head_for(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
    path: Option<&'static str>,
) -> Result<Parts, Status> {
    let mut head = onward(node, call, head)?;
    if let Some(path) = path {
        head.uri = PathAndQuery::from_static(path).into();
    }
    head.headers.remove(GRPC_ENCODING);
    for name in [END_WITH_OK_HEADER, SCOPE_HEADER] {
        head.headers.remove(name);
    }
    Ok(head)
}

/// With its prefix.
pub(crate) fn framed(message: &impl prost::Message) -> Bytes {
    let mut output = Output::default();
    encode::message(&mut output, message);
    output.bytes.into()
}

impl Responses {
    /// It returns once the other node has accepted the call. `request` is all its framed messages.
    pub async fn open(to: Arc<Successor>, head: &Parts, request: &[Bytes]) -> Result<Self, Status> {
        let body = || Some(body_of(request.iter().cloned().map(Frame::data).collect()));
        let response = to.unless_lost(to.call(head, body)).await?;
        Self::of(to, response)
    }

    pub fn of(from: Arc<Successor>, response: Response<Body>) -> Result<Self, Status> {
        let (head, body) = response.into_parts();
        Ok(Self {
            body: (!check_status(&head.headers)?).then_some(body),
            arrived: Bytes::new(),
            from,
        })
    }

    /// `None` at the end. A message that is announced must then be taken with [`Self::take`].
    pub async fn next_len(&mut self) -> Result<Option<usize>, Status> {
        if self.arrived.is_empty() && !self.fill().await? {
            return Ok(None);
        }
        let len = self.take(PREFIX_LEN).await?.slice(1..).get_u32() as usize;
        check_len("another shard's reply", len, MAX_MESSAGE_LEN).map(|()| Some(len))
    }

    pub async fn take(&mut self, len: usize) -> Result<Bytes, Status> {
        if self.arrived.len() >= len {
            return Ok(self.arrived.split_to(len));
        }
        let mut whole = BytesMut::with_capacity(len);
        loop {
            whole.extend_from_slice(
                &self.arrived.split_to(self.arrived.len().min(len - whole.len())),
            );
            if whole.len() == len {
                return Ok(whole.freeze());
            } else if !self.fill().await? {
                return Err(Status::internal("another shard's reply was cut short"));
            }
        }
    }

    /// In place of [`Self::take`], for a message that there is no room for.
    pub async fn skip(&mut self, mut len: usize) -> Result<(), Status> {
        while len > 0 {
            len -= self.take(len.min(self.arrived.len().max(1))).await?.len();
        }
        Ok(())
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        let Some(len) = self.next_len().await? else { return Ok(None) };
        self.take(len).await.map(Some)
    }

    /// Unlike [`Self::next`], its futures may be dropped.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Status>> + Send + Unpin {
        Box::pin(futures_util::stream::try_unfold(self, async |mut this| {
            Ok(this.next().await?.map(|it| (it, this)))
        }))
    }

    /// False at the end.
    async fn fill(&mut self) -> Result<bool, Status> {
        while let Some(body) = &mut self.body {
            let no_status =
                || Status::unavailable("another shard's response ended without a status");
            let frame = async {
                body.frame().await.ok_or_else(no_status)?.map_err(|it| self.from.lost(it))
            };
            match self.from.unless_lost(frame).await?.into_data() {
                Ok(data) if data.is_empty() => {}
                Ok(data) => {
                    self.arrived = data;
                    return Ok(true);
                }
                Err(trailers) => {
                    let has_status =
                        check_status(trailers.trailers_ref().unwrap_or(&HeaderMap::new()))?;
                    has_status.then(|| self.body = None).ok_or_else(no_status)?;
                }
            }
        }
        Ok(false)
    }
}
