//! Getting a call done for every slot. Each shard is sent the slots that the record gives it, and runs
//! its part only while it has them all. So a slot that moves meanwhile is asked for again where it is.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use http::HeaderValue;
use http::request::Parts;
use tokio::time::{Instant, timeout};
use tonic::{Code, Status};

use super::responses::{Responses, head_for};
use crate::cluster::{Record, Shard};
use crate::rpc::SCOPE_HEADER;
use crate::server::grpc::wire::{Call, Message, decode, headers};
use crate::server::role::{
    Membership, Node, RETRY_PAUSE, ShardMap, Successor, Way, is_stuck, is_unapplied,
};
use crate::server::status::unavailable;
use crate::slot::SlotSet;

/// How a call is made of each shard.
#[derive(Clone, Copy)]
pub(crate) struct Each {
    /// `None` for the caller's own method.
    path: Option<&'static str>,
    /// Then a part whose node is lost is not sent again.
    is_write: bool,
    /// Shards that have no slots are called too, and none is called twice.
    is_survey: bool,
}

impl Each {
    pub const READ: Self = Self { path: None, is_write: false, is_survey: false };
    pub const WRITE: Self = Self { is_write: true, ..Self::READ };
    pub const SURVEY: Self = Self { is_survey: true, ..Self::READ };

    /// For another method than the caller's own.
    pub const fn of(self, path: &'static str) -> Self {
        Self { path: Some(path), ..self }
    }
}

#[derive(Clone)]
pub(crate) struct Name {
    pub id: u32,
    address: String,
}

pub(crate) type Answer<T> = (Name, T);

/// A shard can be in them twice, if it has taken slots meanwhile.
pub(crate) struct Answers<T> {
    pub done: Vec<Answer<T>>,
    pub failed: Vec<Answer<Status>>,
    /// Of a tier whose nodes have not all joined.
    unowned_slots: u32,
    is_write: bool,
}

/// For a method with one reply. `request` is a framed message.
pub(crate) async fn ask_each<R: prost::Message + Default>(
    node: &Node,
    call: &mut Call<'_>,
    how: (&Parts, Each),
    request: Bytes,
) -> Result<Answers<R>, Status> {
    ask_each_its_own(node, call, how, |_, _| request.clone()).await
}

/// As [`ask_each`], with another request for each shard.
pub(crate) async fn ask_each_its_own<R: prost::Message + Default>(
    node: &Node,
    call: &mut Call<'_>,
    how: (&Parts, Each),
    request: impl Fn(&Record, &Shard) -> Bytes + Sync,
) -> Result<Answers<R>, Status> {
    let only_reply = |mut responses: Responses| async move {
        let reply = responses.next().await?.ok_or_else(|| Status::internal("no reply came"))?;
        responses.next().await.and_then(|_| decode(reply))
    };
    on_each(node, call, how, request, only_reply).await
}

/// For the caller's own request to a method that reads, and streams its replies.
pub(crate) async fn open_each(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
    request: &Message,
) -> Result<Vec<Answer<Responses>>, Status> {
    let request = request.framed_whole();
    on_each(node, call, (head, Each::READ), |_, _| request.clone(), async |it| Ok(it)).await?.all()
}

/// A part is done once `accept` has succeeded with its responses.
async fn on_each<T, F: Future<Output = Result<T, Status>>>(
    node: &Node,
    call: &mut Call<'_>,
    (head, each): (&Parts, Each),
    request: impl Fn(&Record, &Shard) -> Bytes + Sync,
    accept: impl Fn(Responses) -> F + Sync,
) -> Result<Answers<T>, Status> {
    let membership =
        node.membership.as_deref().ok_or_else(|| Status::internal("there is no cluster"))?;
    let mut answers =
        Answers { done: Vec::new(), failed: Vec::new(), unowned_slots: 0, is_write: each.is_write };
    let (mut left, mut until) = (None::<SlotSet>, None);
    if each.is_write {
        call.stream.note_write();
    }
    loop {
        let map = membership.map().clone().ok_or_else(|| membership.refusal())?;
        let (record, mut head) = (&*map.record, head_for(node, call, head, each.path)?);
        // Even if that has one shard: its primary may not know yet that it has all the slots.
        headers::set_sender(&mut head.headers, record);
        let left = left.get_or_insert_with(|| SlotSet::all(record.slot_count()));
        let parts = next_parts(record, left, each);
        let (head, map, request, accept) = (&head, &map, &request, &accept);
        let ask = |(shard, slots): &(&Shard, SlotSet)| {
            let scope = if each.is_survey { SlotSet::none(slots.count()) } else { slots.clone() };
            let (id, request) = (shard.id, request(record, shard));
            async move {
                let to = reach(node, membership, (map, id), each).await?;
                let head = with_scope(head, &scope)?;
                let ask = async { accept(Responses::open(to, &head, &[request]).await?).await };
                match each.is_survey {
                    true => timeout(membership.hold, ask)
                        .await
                        .unwrap_or_else(|_| Err(unavailable("it does not answer"))),
                    false => ask.await,
                }
            }
        };
        let outcomes = call.stream.wait(join_all(parts.iter().map(ask))).await;
        let outcomes = outcomes.map_err(|status| call.stream.with_outcome_unknown(status))?;
        // Time in which other parts were done does not count.
        until.take_if(|_| outcomes.iter().any(Result::is_ok));
        let is_late =
            Instant::now() >= *until.get_or_insert_with(|| Instant::now() + membership.hold);
        let mut is_refused = false;
        for ((shard, slots), outcome) in parts.iter().zip(outcomes) {
            let name = Name::of(shard);
            let may_repeat = |it: &Status| {
                !is_stuck(it)
                    && (is_unapplied(it) || !each.is_write && it.code() == Code::Unavailable)
            };
            let is_down = || {
                map.lead(shard.id)
                    .is_some_and(|it| matches!(membership.way_by(it), Way::Refused(_)))
            };
            match outcome {
                Ok(done) => answers.done.push((name, done)),
                Err(status) if may_repeat(&status) && !is_late && !each.is_survey && !is_down() => {
                    is_refused = true;
                    continue;
                }
                Err(status) => answers.failed.push((name, status)),
            }
            *left = left.without(slots);
        }
        let unowned = record.unowned_slots();
        if unowned.covers(left) {
            return Ok(Answers { unowned_slots: left.len(), ..answers });
        }
        if !is_refused {
            continue;
        }
        membership.doubt_record();
        let is_newer = |_: &_| membership.map().as_ref().is_some_and(|it| !Arc::ptr_eq(it, map));
        let paused = call.stream.wait(timeout(RETRY_PAUSE, node.role.wait_for(is_newer))).await;
        paused.map(drop).map_err(|status| call.stream.with_outcome_unknown(status))?;
    }
}

/// The shards to call now, with their slots. A change goes first to those that are taking slots, so
/// that a giver never offers them a new cache which they lack.
fn next_parts<'a>(record: &'a Record, left: &SlotSet, each: Each) -> Vec<(&'a Shard, SlotSet)> {
    let parts = record.shards.iter().map(|shard| (shard, shard.slots.within(left)));
    let mut parts: Vec<_> =
        parts.filter(|(_, slots)| each.is_survey || !slots.is_empty()).collect();
    let takers: Vec<_> =
        if each.is_write { record.moves().iter().map(|it| it.to).collect() } else { Vec::new() };
    if parts.iter().any(|(shard, _)| takers.contains(&shard.id)) {
        parts.retain(|(shard, _)| takers.contains(&shard.id));
    }
    parts
}

/// It waits while that shard may be failing over, unless this is a survey.
async fn reach(
    node: &Node,
    membership: &Membership,
    (map, shard): (&Arc<ShardMap>, u32),
    each: Each,
) -> Result<Arc<Successor>, Status> {
    let way = || match map.lead(shard) {
        Some(lead)
            if membership
                .map()
                .as_ref()
                .is_some_and(|now| now.lead(shard).is_some_and(|it| Arc::ptr_eq(it, lead))) =>
        {
            match membership.way_by(lead) {
                Way::Blocked(status) if each.is_survey && lead.is_down() => Way::Refused(status),
                way => way,
            }
        }
        _ => Way::Refused(unavailable("its primary has changed")),
    };
    node.unblocked(Instant::now() + membership.hold, way, Way::is_blocked).await.into_successor()
}

pub(crate) fn with_scope(head: &Parts, scope: &SlotSet) -> Result<Parts, Status> {
    let (mut head, scope) = (head.clone(), HeaderValue::try_from(scope.to_bitmap()));
    head.headers.insert(SCOPE_HEADER, scope.map_err(|error| Status::internal(error.to_string()))?);
    Ok(head)
}

impl<T> Answers<T> {
    pub fn of_write(outcomes: impl Iterator<Item = Answer<Result<T, Status>>>) -> Self {
        let (mut done, mut failed) = (Vec::new(), Vec::new());
        outcomes.for_each(|(name, outcome)| match outcome {
            Ok(answer) => done.push((name, answer)),
            Err(status) => failed.push((name, status)),
        });
        Self { done, failed, unowned_slots: 0, is_write: true }
    }

    /// For a call that a tier's callers make of the nodes that have not joined, too.
    pub fn ignoring_unowned_slots(self) -> Self {
        Self { unowned_slots: 0, ..self }
    }

    /// Shards that answer with this code count for nothing, if any other has done it.
    pub fn tolerating(mut self, code: Code) -> Self {
        self.failed.retain(|(_, status)| self.done.is_empty() || status.code() != code);
        self
    }

    /// Fails unless every part was done, and then says where not.
    pub fn all(self) -> Result<Vec<Answer<T>>, Status> {
        let mut failures = self.failures();
        if self.unowned_slots > 0 {
            failures.push(format!(
                "{} slots whose nodes of the tier have not joined",
                self.unowned_slots
            ));
        }
        let first = match self.failed.first() {
            _ if failures.is_empty() => return Ok(self.done),
            Some((_, first)) => first.clone(),
            None => Status::unavailable(""),
        };
        let is_alike =
            |(_, it): &Answer<Status>| it.code() == first.code() && it.message() == first.message();
        if self.done.is_empty()
            && self.failed.iter().all(is_alike)
            && first.code() != Code::Unavailable
        {
            return Err(first);
        }
        let message = match self.done.len() {
            1.. if self.is_write => {
                format!("it was done on the other shards, but failed on {}", failures.join("; "))
            }
            _ => format!("it failed on {}", failures.join("; ")),
        };
        let has_changed_nothing = !self.is_write || self.done.is_empty();
        Err(match has_changed_nothing && self.failed.iter().all(|(_, it)| is_unapplied(it)) {
            true => unavailable(message),
            false => Status::new(first.code(), message),
        })
    }

    /// Each shard that has failed, with the cause. Only so many fit a status.
    pub fn failures(&self) -> Vec<String> {
        const MOST: usize = 8;
        let mut all: Vec<_> = self
            .failed
            .iter()
            .take(MOST)
            .map(|(name, it)| format!("{name}: {:.300}", it.message()))
            .collect();
        let more: Vec<_> =
            self.failed.iter().skip(MOST).map(|(name, _)| name.id.to_string()).collect();
        all.extend((!more.is_empty()).then(|| format!("shards {}", more.join(", "))));
        all
    }
}

impl Name {
    pub fn of(shard: &Shard) -> Self {
        Self { id: shard.id, address: shard.primary.address.clone() }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "shard {} ({})", self.id, self.address)
    }
}
