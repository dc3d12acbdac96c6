//! Running operations whose keys belong to other shards, or to several.
//!
//! Each other shard is sent its part on a pipeline of its own, all at once. The replies are then read
//! in the operations' order, so flow control bounds what waits here. A part that is refused is aimed
//! anew from its first operation that has no reply, which keeps each key's operations in order.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use http::request::Parts;
use tokio::time::Instant;
use tonic::{Code, Status};

use super::invalidation;
use super::onward::Requests;
use super::pipeline_requests::{PendingReply, refusal};
use super::run::{Values, run_some};
use crate::rpc::proto::InvalidateTagsResponse;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::server::grpc::shards::{Responses, head_for};
use crate::server::grpc::wire::{Call, Replies};
use crate::server::net::{REVOKED, SMALL_MESSAGE_LEN};
use crate::server::role::{Node, Route, Successor, Way, is_unapplied};
use crate::server::status::unavailable;
use crate::store::{Op, Outcomes};

const PIPELINE: &str = "/warmcache.v1.CacheService/Pipeline";
/// Operations that run here stop once they have found this much, until those replies are taken.
const FOUND_BYTES: usize = 1 << 20;

pub(super) struct Spread<'a> {
    node: &'a Node,
    head: &'a Parts,
    /// Those that have no reply yet.
    items: VecDeque<Item>,
    parts: Vec<Part>,
    /// When a part that keeps being refused is given up.
    until: Option<Instant>,
}

struct Item {
    op: Op,
    reply: PendingReply,
    /// The index of its part, once it has been aimed.
    part: Option<usize>,
}

enum Part {
    /// With the outcomes of those that have run.
    Here(<Outcomes as IntoIterator>::IntoIter),
    There(Responses),
    /// The call to that node did not begin.
    Failed(Arc<Successor>, Status),
    /// None of its operations has run, or will.
    Refused(Status),
}

impl<'a> Spread<'a> {
    pub fn new(
        node: &'a Node,
        head: &'a Parts,
        ops: impl Iterator<Item = (Op, PendingReply)>,
    ) -> Self {
        let items = ops.map(|(op, reply)| Item { op, reply, part: None }).collect();
        Self { node, head, items, parts: Vec::new(), until: None }
    }

    /// The next operation's `PipelineResponse`. `kept` is how much of `replies` is in use. An error
    /// ends the call, and is "unapplied" only if no operation without a reply has run.
    pub async fn next(
        &mut self,
        call: &mut Call<'_>,
        replies: &mut Replies,
        kept: usize,
    ) -> Result<Bytes, Status> {
        let next = self.next_reply(call, replies, kept).await;
        if next.is_ok() {
            (_, self.until) = (self.items.pop_front(), None);
        }
        next.map_err(|status| self.explain(status))
    }

    /// For a status that ends the call before all replies have been taken.
    pub fn explain(&self, status: Status) -> Status {
        let leaves_doubt = [Code::Unavailable, Code::Cancelled, Code::DeadlineExceeded];
        let says_unchanged = is_unapplied(&status) || !leaves_doubt.contains(&status.code());
        match self.has_written(None) && (says_unchanged || status.message() == REVOKED) {
            true => Status::unavailable(format!(
                "{}; other shards may have run later writes",
                status.message()
            )),
            false => status,
        }
    }

    async fn next_reply(
        &mut self,
        call: &mut Call<'_>,
        replies: &mut Replies,
        kept: usize,
    ) -> Result<Bytes, Status> {
        loop {
            let item =
                self.items.front().ok_or_else(|| Status::internal("no operation is left"))?;
            let Some(index) = item.part else {
                if let Op::Invalidate { .. } = item.op {
                    let (node, op) = (self.node, &item.op);
                    return match invalidation::on_each_shard(node, call, self.head, op).await? {
                        Ok(()) => Ok(encoded(&Reply::InvalidateTags(InvalidateTagsResponse {}))),
                        Err(status) if is_unapplied(&status) => {
                            Ok(encoded(&refusal(node, &status)))
                        }
                        // A shard that is down must not end the stream for the others' keys.
                        Err(status) if node.is_split() && status.code() == Code::Unavailable => {
                            Ok(encoded(&refusal(node, &Status::unknown(status.message()))))
                        }
                        Err(status) => Err(status),
                    };
                }
                self.aim(call).await?;
                continue;
            };
            let (route, status) = match &mut self.parts[index] {
                Part::Refused(status) => return Ok(encoded(&refusal(self.node, status))),
                Part::Here(outcomes) => match outcomes.next() {
                    Some(outcome) => {
                        let reply = outcome
                            .map_err(Status::from)
                            .and_then(|it| item.reply.answer(it, &self.node.clock));
                        return Ok(encoded(
                            &reply.unwrap_or_else(|status| refusal(self.node, &status)),
                        ));
                    }
                    None => match self.run_here(call, replies, index).await {
                        Ok(()) => continue,
                        Err(status) => (call.route.clone(), status),
                    },
                },
                Part::There(responses) => {
                    match read(call, (replies, kept), responses, &item.op).await? {
                        Ok(Ok(reply)) => return Ok(reply),
                        Ok(Err(no_room)) => return Ok(encoded(&refusal(self.node, &no_room))),
                        Err(status) => (Route::to(responses.from.clone()), status),
                    }
                }
                Part::Failed(to, status) if status.code() == Code::ResourceExhausted => {
                    (Route::to(to.clone()), unavailable(status.message()))
                }
                Part::Failed(to, status) => (Route::to(to.clone()), status.clone()),
            };
            self.retry(call, index, &route, status).await?;
        }
    }

    /// Meanwhile each other shard can send a window's worth of replies.
    pub async fn wait_for_reader(&mut self, call: &mut Call<'_>) -> Result<(), Status> {
        let window = |part: &Part| match part {
            Part::There(responses) => responses.from.window as usize,
            _ => 0,
        };
        let buffered = self.parts.iter().map(window).sum();
        call.wait_for_reader_keeping(buffered).await.map_err(|status| self.explain(status))
    }

    pub fn may_have_written(&self) -> bool {
        self.has_written(None)
    }

    /// Whether a write without a reply may have run: in one part, or else in any.
    fn has_written(&self, part: Option<usize>) -> bool {
        let is_sent = |index: usize| match &self.parts[index] {
            _ if part.is_some() => part == Some(index),
            Part::Here(outcomes) => outcomes.len() > 0,
            Part::There(_) | Part::Failed(..) => true,
            Part::Refused(_) => false,
        };
        self.items.iter().any(|item| item.op.is_write() && item.part.is_some_and(is_sent))
    }

    /// For a part that has failed.
    async fn retry(
        &mut self,
        call: &mut Call<'_>,
        index: usize,
        route: &Route,
        status: Status,
    ) -> Result<(), Status> {
        let is_lost_read = status.code() == Code::Unavailable && !self.has_written(Some(index));
        if !is_unapplied(&status) && !is_lost_read {
            return Err(status);
        }
        let status = if is_lost_read && !is_unapplied(&status) {
            unavailable(status.message())
        } else {
            status
        };
        self.parts[index] = Part::Refused(status.clone());
        match self.node.pause_for_retry(call.stream, route, (status, false), &mut self.until).await
        {
            Ok(()) => {
                self.items.iter_mut().for_each(|item| _ = item.part.take_if(|it| *it == index))
            }
            Err(status) if !self.refuses_singly(call) => return Err(status),
            Err(_) => call.stream.check_wanted()?,
        }
        Ok(())
    }

    /// A shard that is down costs only its own keys. But another node that has sent these aims them
    /// anew if the whole call is refused.
    fn refuses_singly(&self, call: &Call<'_>) -> bool {
        self.node.is_split() && call.sender.is_none() || self.has_written(None)
    }

    /// Sends off those that have no part, up to the first invalidation, which must come after them.
    async fn aim(&mut self, call: &mut Call<'_>) -> Result<(), Status> {
        let (node, sender) = (self.node, call.sender);
        let membership =
            node.membership.as_deref().ok_or_else(|| Status::internal("there is no cluster"))?;
        let before_invalidation = self
            .items
            .iter()
            .enumerate()
            .take_while(|(_, it)| !matches!(it.op, Op::Invalidate { .. }));
        let waiting: Vec<_> = before_invalidation
            .filter(|(_, it)| it.part.is_none())
            .map(|(at, it)| (at, it.op.key()))
            .collect();
        let ways = || node.ways_to_keys(membership, waiting.iter().map(|it| it.1), sender);
        let is_blocked = |(ways, _): &(Vec<Way>, Vec<usize>)| ways.iter().any(Way::is_blocked);
        let until = self.until.unwrap_or_else(|| node.hold_until());
        let (ways, choices) = call.stream.wait(node.unblocked(until, ways, is_blocked)).await?;
        if let Some(Way::Blocked(status) | Way::Refused(status)) =
            ways.iter().find(|it| !matches!(it, Way::Here | Way::There(_)))
            && !self.refuses_singly(call)
        {
            return Err(status.clone());
        }

        let (waiting, head): (Vec<_>, _) = (
            waiting.iter().map(|it| it.0).collect(),
            head_for(node, call, self.head, Some(PIPELINE))?,
        );
        let (mut requests, first): (Vec<_>, _) =
            (ways.iter().map(|_| Requests::default()).collect(), self.parts.len());
        for (at, choice) in waiting.into_iter().zip(choices) {
            let item = &mut self.items[at];
            item.part = Some(first + choice);
            if let Way::There(_) = ways[choice] {
                requests[choice].push(&item.op, &item.reply);
            }
        }
        let head = &head;
        let open = |(way, requests): (Way, Requests)| async move {
            match way {
                Way::Here => Part::Here(Outcomes::new().into_iter()),
                Way::There(to) => match Responses::open(to.clone(), head, &requests.finish()).await
                {
                    Ok(responses) => Part::There(responses),
                    Err(status) => Part::Failed(to, status),
                },
                Way::Blocked(status) | Way::Refused(status) => Part::Refused(status),
            }
        };
        let has_write =
            self.items.iter().any(|item| item.part >= Some(first) && item.op.is_write());
        match call.stream.wait(join_all(ways.into_iter().zip(requests).map(open))).await {
            Ok(parts) => {
                self.parts.extend(parts);
                Ok(())
            }
            Err(status) => {
                self.items.iter_mut().for_each(|item| _ = item.part.take_if(|it| *it >= first));
                Err(if has_write { Status::cancelled(status.message()) } else { status })
            }
        }
    }

    /// Runs the next operations of a part.
    async fn run_here(
        &mut self,
        call: &mut Call<'_>,
        replies: &mut Replies,
        index: usize,
    ) -> Result<(), Status> {
        let own = self.items.iter().filter(|item| item.part == Some(index));
        let mut ops: Vec<_> = own.map(|item| item.op.clone()).collect();
        let route = self.node.route(call.stream, call.cache).await?;
        call.route = if route.is_here() { route } else { Route::default() };
        let outcomes =
            run_some(self.node, call, replies, &mut ops, Values::SentUpTo(FOUND_BYTES)).await?;
        self.parts[index] = Part::Here(outcomes.into_iter());
        Ok(())
    }
}

/// The outer error is the caller's own, the next is the part's, and the inner one the operation's.
async fn read(
    call: &mut Call<'_>,
    (replies, kept): (&mut Replies, usize),
    responses: &mut Responses,
    op: &Op,
) -> Result<Result<Result<Bytes, Status>, Status>, Status> {
    let len = match call.stream.wait(responses.next_len()).await? {
        Ok(Some(len)) => len,
        Ok(None) => return Ok(Err(Status::unavailable("another shard ended its replies early"))),
        Err(status) => return Ok(Err(status)),
    };
    // One that may tell of a write is taken even if no room comes.
    if len > SMALL_MESSAGE_LEN
        && let Err(no_room) = call.prepay(replies, kept + len).await
        && !op.is_write()
    {
        return Ok(call.stream.wait(responses.skip(len)).await?.map(|()| Err(no_room)));
    }
    Ok(call.stream.wait(responses.take(len)).await?.map(Ok))
}

fn encoded(reply: &Reply) -> Bytes {
    let mut bytes = Vec::with_capacity(reply.encoded_len());
    reply.encode(&mut bytes);
    bytes.into()
}
