//! What a request's headers say.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use tonic::Status;

use crate::cache_name::DEFAULT_CACHE;
use crate::cluster::Record;
use crate::rpc::{CACHE_HEADER, MAX_TIMEOUT, RECORD_HEADER, SCOPE_HEADER};
use crate::slot::SlotSet;

pub(super) const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");
const CACHE: HeaderName = HeaderName::from_static(CACHE_HEADER);
const RECORD: HeaderName = HeaderName::from_static(RECORD_HEADER);
const SCOPE: HeaderName = HeaderName::from_static(SCOPE_HEADER);
const GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

/// As `HeaderMap::get`. A request has so few headers that this is quicker than hashing the name.
#[inline]
pub(super) fn find<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    headers.keys().any(|key| key == name).then(|| headers.get(name)).flatten()
}

/// What is not gRPC gets an HTTP error, since its sender would take a 200 for success.
#[inline]
pub(crate) fn check_is_grpc(head: &Parts) -> Result<(), (StatusCode, &'static str)> {
    let content_type = head.headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
    let media_type = content_type.split(|&byte| byte == b';').next().unwrap_or_default();
    let is_known = |known: &[u8]| media_type.trim_ascii().eq_ignore_ascii_case(known);
    if !is_known(b"application/grpc") && !is_known(b"application/grpc+proto") {
        let message = "warmcache speaks gRPC only: the content type must be application/grpc\n";
        return Err((StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    if head.method != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, "a gRPC call must be a POST\n"));
    }
    Ok(())
}

/// The name of the cache that a call is for, unchecked. `None` for the default one.
#[inline]
pub(crate) fn cache(headers: &HeaderMap) -> Result<Option<&[u8]>, Status> {
    let Some(name) = find(headers, &CACHE) else { return Ok(None) };
    // A proxy might go by one of them, and this server by another.
    if headers.get_all(CACHE).iter().any(|other| other != name) {
        return Err(Status::invalid_argument(format!("{CACHE_HEADER}: it names several caches")));
    }
    Ok(Some(name.as_bytes()).filter(|&name| name != DEFAULT_CACHE.as_bytes()))
}

/// The numbers of the cluster and of the record by which another node has sent a call here.
pub(crate) fn sender(headers: &HeaderMap) -> Result<Option<(u64, u64)>, Status> {
    let parse = |value: &HeaderValue| {
        let (cluster, serial) = value.to_str().ok()?.split_once('.')?;
        cluster.parse().ok().zip(serial.parse().ok())
    };
    let invalid =
        || Status::invalid_argument(format!("{RECORD_HEADER}: only a cluster's nodes send it"));
    find(headers, &RECORD).map(|value| parse(value).ok_or_else(invalid)).transpose()
}

pub(crate) fn set_sender(headers: &mut HeaderMap, record: &Record) {
    let value = HeaderValue::try_from(format!("{}.{}", record.cluster, record.serial));
    headers.extend(value.map(|value| (RECORD, value)));
}

pub(crate) fn scope(headers: &HeaderMap) -> Result<Option<SlotSet>, Status> {
    let parse = |value: &HeaderValue| SlotSet::from_bitmap(value.to_str().ok()?);
    let invalid =
        || Status::invalid_argument(format!("{SCOPE_HEADER}: only a cluster's nodes send it"));
    find(headers, &SCOPE).map(|value| parse(value).ok_or_else(invalid)).transpose()
}

#[inline]
pub(crate) fn timeout(headers: &HeaderMap) -> Result<Option<Duration>, Status> {
    let Some(value) = find(headers, &GRPC_TIMEOUT) else { return Ok(None) };
    parse_timeout(value.as_bytes()).map(Some).ok_or_else(|| {
        Status::internal(format!(
            "grpc-timeout: must be digits and one of H, M, S, m, u or n, but {value:?} was given"
        ))
    })
}

/// Says in a forwarded call's headers how much of its time is left.
pub(crate) fn set_timeout(headers: &mut HeaderMap, left: Duration) {
    let units = [(left.as_micros(), 'u'), (left.as_millis(), 'm'), (left.as_secs().into(), 'S')];
    let (count, unit) =
        units.into_iter().find(|it| it.0 < 100_000_000).unwrap_or((99_999_999, 'S'));
    headers.extend(HeaderValue::try_from(format!("{count}{unit}")).map(|it| (GRPC_TIMEOUT, it)));
}

/// The protocol allows eight digits, but some clients send more.
pub(super) fn parse_timeout(text: &[u8]) -> Option<Duration> {
    let (unit, digits) = text.split_last()?;
    let unit = match unit {
        b'H' => Duration::from_secs(3600),
        b'M' => Duration::from_secs(60),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    let digits = str::from_utf8(digits).ok().filter(|_| digits.iter().all(u8::is_ascii_digit))?;
    let nanos = u128::from(digits.parse::<u64>().ok()?) * unit.as_nanos();
    Some(Duration::from_nanos(nanos.min(MAX_TIMEOUT.as_nanos()) as u64))
}
