//! From one of a pipeline's requests to its operation, and what is needed to answer it.

use bytes::Bytes;
use tonic::Status;

use super::batch::has_pipeline_batch;
use super::tag_counts::{IN_PIPELINE, check_tag_count};
use crate::cache::Clock;
use crate::rpc::proto;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::server::grpc::replies::{self, ReplyFormat};
use crate::server::grpc::requests::Validator;
use crate::server::grpc::wire::decode;
use crate::server::role::Node;
use crate::store::{Op, Outcome, Record};

#[derive(Clone)]
pub(super) enum PendingReply {
    Get {
        as_text: bool,
    },
    Put(ReplyFormat),
    Remove(ReplyFormat),
    Contains,
    Increment,
    /// A reply that only tells whether the operation took effect.
    Done(fn(bool) -> Reply),
    Refusal(Status),
}

impl PendingReply {
    pub fn shows_value(&self) -> bool {
        match self {
            Self::Get { .. } => true,
            Self::Put(format) | Self::Remove(format) => format.with_entry,
            Self::Contains | Self::Increment | Self::Done(_) | Self::Refusal(_) => false,
        }
    }

    /// A pipeline has quicker ways for its gets and increments.
    #[inline(always)]
    pub fn answer(&self, outcome: Outcome, clock: &Clock) -> Result<Reply, Status> {
        Ok(match self {
            &Self::Get { as_text } => Reply::Get(replies::get(outcome, as_text, clock)),
            Self::Put(format) => Reply::Put(format.put(outcome, clock)),
            Self::Remove(format) => Reply::Remove(format.remove(outcome, clock)),
            Self::Contains => {
                Reply::Contains(proto::ContainsResponse { found: outcome.found.is_some() })
            }
            Self::Increment => Reply::Increment(replies::increment(outcome, clock)?),
            Self::Done(reply) => reply(outcome.applied),
            Self::Refusal(status) => return Err(status.clone()),
        })
    }
}

/// The reply to an operation that has changed nothing.
pub(super) fn refusal(node: &Node, status: &Status) -> Reply {
    if let Some(metrics) = &node.rpc_metrics {
        metrics.record_pipeline_error(status.code());
    }
    Reply::Error(proto::PipelineError {
        code: status.code().into(),
        message: status.message().into(),
    })
}

pub(super) fn check_batched(
    validator: Validator,
    request: Bytes,
) -> Result<(Op, PendingReply), Status> {
    if has_pipeline_batch(&request) {
        return Err(Status::invalid_argument("batch: it cannot hold another batch"));
    }
    check(validator, request, None)
}

/// `request` has no batch. `record` is its put's key and value, if those were taken out.
#[inline]
pub(super) fn check(
    validator: Validator,
    request: Bytes,
    record: Option<Record>,
) -> Result<(Op, PendingReply), Status> {
    check_tag_count(&request, IN_PIPELINE)?;
    let request: proto::PipelineRequest = decode(request)?;
    Ok(match request.operation {
        Some(Operation::Get(get)) => {
            let (as_text, (op, wait)) = (get.as_text, validator.get(get)?);
            if !wait.is_zero() {
                let message = "wait: it would hold the whole pipeline up; use the Get method";
                return Err(Status::invalid_argument(message));
            }
            (op, PendingReply::Get { as_text })
        }
        Some(Operation::Contains(contains)) => {
            (validator.read(contains.key, true)?, PendingReply::Contains)
        }
        Some(Operation::Put(put)) => {
            let pending = PendingReply::Put(ReplyFormat::of_put(&put));
            (validator.put(put, record)?, pending)
        }
        Some(Operation::Remove(remove)) => {
            let pending = PendingReply::Remove(ReplyFormat::of_remove(&remove));
            (validator.remove(remove.key, remove.condition)?, pending)
        }
        Some(Operation::Increment(increment)) => {
            (validator.increment(increment)?, PendingReply::Increment)
        }
        Some(Operation::SetTtl(set_ttl)) => {
            let reply = |found| Reply::SetTtl(proto::SetTtlResponse { found });
            (validator.set_ttl(set_ttl)?, PendingReply::Done(reply))
        }
        Some(Operation::RenewLease(renew)) => {
            let reply = |renewed| Reply::RenewLease(proto::RenewLeaseResponse { renewed });
            (validator.renew_lease(renew)?, PendingReply::Done(reply))
        }
        Some(Operation::ReleaseLease(release)) => {
            let reply = |released| Reply::ReleaseLease(proto::ReleaseLeaseResponse { released });
            (validator.release_lease(release)?, PendingReply::Done(reply))
        }
        Some(Operation::InvalidateTags(invalidate)) => {
            let reply = |_| Reply::InvalidateTags(proto::InvalidateTagsResponse {});
            (validator.invalidate(invalidate)?, PendingReply::Done(reply))
        }
        None => {
            return Err(Status::invalid_argument(
                "operation: set get, put, remove, contains, increment, set_ttl, renew_lease, \
                 release_lease or invalidate_tags",
            ));
        }
    })
}
