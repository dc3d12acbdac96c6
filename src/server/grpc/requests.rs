//! Checking requests, and turning them into the store's operations.

use std::num::NonZeroU32;
use std::time::Duration;

use http::HeaderMap;
use tonic::Status;

use crate::cache::LimitChange;
use crate::persist::tags::TagList;
use crate::rpc::SLOT_HEADER;
use crate::rpc::proto::condition::Kind;
use crate::rpc::proto::put_request::Payload;
use crate::rpc::proto::{self};
use crate::server::process::Config;
use crate::slot::slot;
use crate::store::{Condition, GetOptions, LeaseToken, MAX_KEY_LEN, NO_EXPIRY, Op, Record};

/// What the operations of one call or stream are checked against.
#[derive(Clone, Copy)]
pub(super) struct Validator {
    max_value_len: usize,
    /// The slot that every key must be in, and the number of slots.
    slot: Option<(u32, NonZeroU32)>,
}

impl Validator {
    #[inline]
    pub fn new(config: &Config, headers: &HeaderMap) -> Result<Self, Status> {
        let slots = config.tier.slots;
        let slot = config.tier.require_slot.then(|| stated_slot(headers, slots)).transpose()?;
        Ok(Self { max_value_len: config.max_value_size as usize, slot: slot.map(|it| (it, slots)) })
    }

    #[inline]
    pub fn check_key(&self, key: &str) -> Result<(), Status> {
        if key.is_empty() || key.len() > MAX_KEY_LEN {
            return Err(Status::invalid_argument(format!(
                "key: must be 1 to {MAX_KEY_LEN} bytes, but {} were given",
                key.len()
            )));
        }
        match self.slot {
            Some((stated, slots)) if slot(key, slots) != stated => {
                Err(Status::failed_precondition(format!(
                    "key: it is in slot {} of {slots}, but the {SLOT_HEADER} header says {stated}",
                    slot(key, slots)
                )))
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn read(&self, key: String, peek: bool) -> Result<Op, Status> {
        self.check_key(&key)?;
        Ok(if peek { Op::Peek { key } } else { Op::Get { key, options: None } })
    }

    /// With how long the caller will wait for another's lease.
    #[inline]
    pub fn get(&self, request: proto::GetRequest) -> Result<(Op, Duration), Status> {
        let proto::GetRequest { extend_ttl, lease, refresh_before, wait, .. } = &request;
        if [extend_ttl, lease, refresh_before, wait].iter().all(|time| time.is_none()) {
            return Ok((self.read(request.key, request.peek)?, Duration::ZERO));
        }
        self.check_key(&request.key)?;
        let (options, wait) = (get_options(&request)?, time_or_zero("wait", request.wait)?);
        Ok((Op::Get { key: request.key, options: Some(options.into()) }, wait))
    }

    /// Copies the key and value, since a slice of the request would keep all of it in memory.
    /// `filled` is that copy, if it was made as the request arrived.
    #[inline]
    pub fn put(&self, request: proto::PutRequest, filled: Option<Record>) -> Result<Op, Status> {
        self.check_key(&request.key)?;
        let value = match &request.payload {
            Some(Payload::Value(bytes)) => Some(&bytes[..]),
            Some(Payload::Text(text)) => Some(text.as_bytes()),
            Some(Payload::IsNull(true)) => None,
            Some(Payload::IsNull(false)) | None => {
                let message = "payload: set one of value, text, or is_null to true";
                return Err(Status::invalid_argument(message));
            }
        };
        let (ttl, condition) =
            (ttl(request.ttl, request.no_expiry)?, condition(request.condition)?);
        let len = filled.as_ref().map_or(value, Record::value).map_or(0, <[u8]>::len);
        let (limit, copy) = (self.max_value_len, || Record::new(&request.key, value));
        let record = (len <= limit).then(|| filled.or_else(copy)).flatten();
        let mut record = record.ok_or_else(|| {
            Status::resource_exhausted(format!(
                "value: must be at most {limit} bytes (--max-value-size), but {len} were given"
            ))
        })?;
        if !request.tags.is_empty()
            && let Some(list) = tags(&request.tags)?
        {
            record = record.with_tags(list.tags());
        }
        Ok(Op::Put { record, ttl, keep_ttl: request.keep_ttl, condition })
    }

    pub fn remove(&self, key: String, when: Option<proto::Condition>) -> Result<Op, Status> {
        self.check_key(&key)?;
        Ok(Op::Remove { key, condition: condition(when)? })
    }

    pub fn set_ttl(&self, request: proto::SetTtlRequest) -> Result<Op, Status> {
        self.check_key(&request.key)?;
        Ok(Op::SetTtl { key: request.key, ttl: time("ttl", request.ttl)? })
    }

    #[inline]
    pub fn increment(&self, request: proto::IncrementRequest) -> Result<Op, Status> {
        self.check_key(&request.key)?;
        let (delta, ttl) = (request.delta.unwrap_or(1), ttl(request.ttl, request.no_expiry)?);
        Ok(Op::Increment { key: request.key, delta, ttl, if_present: request.if_present })
    }

    pub fn invalidate(&self, request: proto::InvalidateTagsRequest) -> Result<Op, Status> {
        let tags = tags(&request.tags)?
            .ok_or_else(|| Status::invalid_argument("tags: give at least one"))?;
        match self.slot {
            Some((_, slots)) if !request.to_every_slot => {
                Err(Status::failed_precondition(format!(
                    "this is one node of a tier, and any other may have these tags too: send the call \
                 once for each of the {slots} slots, with to_every_slot set"
                )))
            }
            _ => Ok(Op::Invalidate { tags, scope: None }),
        }
    }

    pub fn renew_lease(&self, request: proto::RenewLeaseRequest) -> Result<Op, Status> {
        self.check_key(&request.key)?;
        let time = time("lease", request.lease)?
            .ok_or_else(|| Status::invalid_argument("lease: set how long it is to last"))?;
        Ok(Op::SetLease { key: request.key, token: lease_token(request.lease_token)?, time })
    }

    pub fn release_lease(&self, request: proto::ReleaseLeaseRequest) -> Result<Op, Status> {
        self.check_key(&request.key)?;
        let token = lease_token(request.lease_token)?;
        Ok(Op::SetLease { key: request.key, token, time: Duration::ZERO })
    }
}

fn get_options(request: &proto::GetRequest) -> Result<GetOptions, Status> {
    if request.peek {
        let message = "peek: it changes nothing, so it cannot go with extend_ttl or a lease";
        return Err(Status::invalid_argument(message));
    }
    for (field, given) in [("refresh_before", request.refresh_before), ("wait", request.wait)] {
        if given.is_some() && request.lease.is_none() {
            return Err(Status::invalid_argument(format!("{field}: set lease as well")));
        }
    }
    Ok(GetOptions {
        extend_ttl: time("extend_ttl", request.extend_ttl)?,
        lease: time("lease", request.lease)?,
        refresh_before: time_or_zero("refresh_before", request.refresh_before)?,
        is_repeat: false,
    })
}

fn tags(given: &[String]) -> Result<Option<TagList>, Status> {
    TagList::new(given).map_err(Status::invalid_argument)
}

#[inline]
fn ttl(given: Option<prost_types::Duration>, no_expiry: bool) -> Result<Option<Duration>, Status> {
    match (given, no_expiry) {
        (_, false) => time("ttl", given),
        (None, true) => Ok(Some(NO_EXPIRY)),
        (Some(_), true) => Err(Status::invalid_argument("no_expiry: it cannot go with ttl")),
    }
}

pub(super) fn check_limits(limits: LimitChange) -> Result<LimitChange, Status> {
    match (limits.max_capacity, limits.max_weight) {
        (Some(0), _) => Err("max_capacity: must be at least 1, but 0 was given"),
        (_, Some(0)) => Err("max_bytes: must be at least 1, but 0 was given"),
        _ => Ok(limits),
    }
    .map_err(Status::invalid_argument)
}

fn lease_token(given: u64) -> Result<LeaseToken, Status> {
    if given == 0 {
        return Err(Status::invalid_argument("lease_token: 0 means that Get granted no lease"));
    }
    Ok(given)
}

/// Checks every item before any runs, and names the first bad one by its index in `field`.
pub(super) fn batch<T>(
    field: &str,
    items: Vec<T>,
    mut check: impl FnMut(T) -> Result<Op, Status>,
) -> Result<Vec<Op>, Status> {
    let mut ops = Vec::with_capacity(items.len());
    for (index, item) in items.into_iter().enumerate() {
        let located = |status: Status| {
            Status::new(status.code(), format!("{field}[{index}]: {}", status.message()))
        };
        ops.push(check(item).map_err(located)?);
    }
    Ok(ops)
}

pub(super) fn check_prefix(prefix: &str) -> Result<(), Status> {
    if prefix.len() > MAX_KEY_LEN {
        let given = prefix.len();
        let message =
            format!("prefix: must be at most {MAX_KEY_LEN} bytes, but {given} were given");
        return Err(Status::invalid_argument(message));
    }
    Ok(())
}

/// Only the plain decimal form counts: a proxy hashes the header's text, so "07" would go elsewhere.
fn stated_slot(headers: &HeaderMap, slots: NonZeroU32) -> Result<u32, Status> {
    let mut values = headers.get_all(SLOT_HEADER).iter();
    let text = values.next().filter(|_| values.next().is_none()).and_then(|it| it.to_str().ok());
    let parsed =
        text.and_then(|text| text.parse().ok().filter(|slot: &u32| slot.to_string() == text));
    parsed.filter(|&slot| slot < slots.get()).ok_or_else(|| {
        Status::failed_precondition(format!(
            "this node needs one {SLOT_HEADER} header, holding crc32(key) % {slots} in decimal"
        ))
    })
}

#[inline]
fn time(field: &str, given: Option<prost_types::Duration>) -> Result<Option<Duration>, Status> {
    let Some(prost_types::Duration { seconds, nanos }) = given else { return Ok(None) };
    match (u64::try_from(seconds), u32::try_from(nanos)) {
        (Ok(seconds), Ok(nanos @ ..1_000_000_000)) if seconds > 0 || nanos > 0 => {
            Ok(Some(Duration::new(seconds, nanos)))
        }
        _ => Err(Status::invalid_argument(format!(
            "{field}: must be a time above zero, but {seconds} s and {nanos} ns were given"
        ))),
    }
}

pub(super) fn time_or_zero(
    field: &str,
    given: Option<prost_types::Duration>,
) -> Result<Duration, Status> {
    Ok(time(field, given.filter(|given| *given != Default::default()))?.unwrap_or_default())
}

#[inline]
fn condition(given: Option<proto::Condition>) -> Result<Option<Condition>, Status> {
    let Some(proto::Condition { kind }) = given else { return Ok(None) };
    Ok(Some(match kind {
        Some(Kind::Absent(true)) => Condition::Absent,
        Some(Kind::Present(true)) => Condition::Present,
        Some(Kind::Equals(bytes)) => Condition::Equals(bytes),
        Some(Kind::EqualsText(text)) => Condition::Equals(text.into()),
        Some(Kind::LeaseToken(token)) => Condition::Lease(lease_token(token)?),
        Some(Kind::Absent(false) | Kind::Present(false)) | None => {
            let message =
                "condition: set equals, equals_text or lease_token, or absent or present to true";
            return Err(Status::invalid_argument(message));
        }
    }))
}
