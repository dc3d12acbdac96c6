//! The record as the key `/warmcache/NAME` in etcd. Its own client crate needs `protoc` to build,
//! so the few fields that are used of its API are declared here.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Code, Request, Status};

use super::access::{CoordinatorAccess, CoordinatorError};
use crate::input::read_password;
use crate::rpc::connect::{Target, describe};

/// A read goes to the next endpoint as well once the one before has been silent this long. The
/// machine that was lost may have had one of them too.
const NEXT_ENDPOINT_AFTER: Duration = Duration::from_millis(100);

pub(super) struct Etcd {
    /// The one that answered last is first.
    endpoints: Vec<String>,
    key: Vec<u8>,
    access: CoordinatorAccess,
    /// With the first endpoint. It is taken out during a call, so that one which hangs is not kept.
    session: Option<Session>,
    /// Of the key at the last read. Zero if it was absent.
    revision: i64,
}

#[derive(Clone)]
struct Session {
    channel: Channel,
    token: Option<AsciiMetadataValue>,
}

impl Etcd {
    pub fn new(endpoints: &[String], name: &str, access: CoordinatorAccess) -> Self {
        let (endpoints, key) = (endpoints.into(), format!("/warmcache/{name}").into());
        Self { endpoints, key, access, session: None, revision: 0 }
    }

    pub async fn read(&mut self) -> Result<Option<Vec<u8>>, CoordinatorError> {
        let (mut session, this) = (self.session.take(), &*self);
        let ask = |index: usize| {
            let session = session.take();
            async move {
                tokio::time::sleep(NEXT_ENDPOINT_AFTER * index as u32).await;
                (index, this.read_at(&this.endpoints[index], session).await)
            }
        };
        let mut asked: FuturesUnordered<_> = (0..this.endpoints.len()).map(ask).collect();
        let mut failure = None;
        let (index, (session, found)) = loop {
            match asked.next().await {
                Some((index, Ok(answer))) => break (index, answer),
                Some((_, Err(_))) if matches!(failure, Some(CoordinatorError::Refused(_))) => {}
                Some((_, Err(error))) => failure = Some(error),
                None => return Err(failure.expect("there is an endpoint")),
            }
        };
        drop(asked);
        self.endpoints.swap(0, index);
        (self.session, self.revision) = (Some(session), found.as_ref().map_or(0, |it| it.revision));
        Ok(found.map(|found| found.value))
    }

    /// False if it cannot tell soon. A read then finds out why.
    pub async fn is_unchanged(&mut self) -> bool {
        let Some(session) = self.session.clone() else { return false };
        let request = RangeRequest { key: self.key.clone(), keys_only: true };
        let reply = timeout(NEXT_ENDPOINT_AFTER, session.call("/etcdserverpb.KV/Range", request));
        let is_same = |it: RangeResponse| it.found.iter().any(|it| it.revision == self.revision);
        reply.await.is_ok_and(|reply| reply.is_ok_and(is_same))
    }

    async fn read_at(
        &self,
        endpoint: &str,
        session: Option<Session>,
    ) -> Result<(Session, Option<KeyValue>), CoordinatorError> {
        let range = async |session: Session| {
            let request = RangeRequest { key: self.key.clone(), keys_only: false };
            let mut reply: RangeResponse = session.call("/etcdserverpb.KV/Range", request).await?;
            Ok((session, reply.found.pop()))
        };
        // Its token may have expired, or its connection have been closed.
        if let Some(session) = session
            && let Ok(answer) = range(session).await
        {
            return Ok(answer);
        }
        range(self.connect(endpoint).await?).await.map_err(|status| explain(endpoint, &status))
    }

    async fn connect(&self, endpoint: &str) -> Result<Session, CoordinatorError> {
        let tls = self.access.tls().map_err(CoordinatorError::refused)?;
        let target = Target::new(endpoint, tls).map_err(CoordinatorError::Refused)?;
        let channel = target.connect().await.map_err(CoordinatorError::Unreachable)?.channel;
        let mut session = Session { channel, token: None };
        let CoordinatorAccess { cluster_user, cluster_password_file, .. } = &self.access;
        if let Some((name, file)) = cluster_user.clone().zip(cluster_password_file.as_ref()) {
            let password = read_password(file).map_err(CoordinatorError::refused)?;
            let reply = session.call("/etcdserverpb.Auth/Authenticate", Login { name, password });
            let Token { token } = reply.await.map_err(|status| explain(endpoint, &status))?;
            session.token = Some(token.parse().map_err(CoordinatorError::refused)?);
        }
        Ok(session)
    }

    pub async fn swap(&mut self, value: String) -> Result<bool, CoordinatorError> {
        let Some(session) = self.session.take() else { return Ok(false) };
        let key = self.key.clone();
        let unchanged = Compare { target: MOD_REVISION, key: key.clone(), is: Some(self.revision) };
        let put = Operation { put: Some(Put { key, value: value.into() }) };
        let request = TxnRequest { compare: vec![unchanged], success: vec![put] };
        let reply = session.call("/etcdserverpb.KV/Txn", request).await;
        let TxnResponse { succeeded } = reply.map_err(|it| explain(&self.endpoints[0], &it))?;
        self.session = Some(session);
        Ok(succeeded)
    }
}

impl Session {
    async fn call<M, R>(&self, path: &'static str, message: M) -> Result<R, Status>
    where
        M: prost::Message + 'static,
        R: prost::Message + Default + 'static,
    {
        let mut request = Request::new(message);
        // Without it, a member that has lost the others holds the call until its own time-out.
        request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
        self.token.clone().map(|token| request.metadata_mut().insert("token", token));
        let mut client = tonic::client::Grpc::new(self.channel.clone());
        client.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let (path, codec) = (path.try_into(), tonic_prost::ProstCodec::default());
        Ok(client.unary(request, path.expect("it is a path"), codec).await?.into_inner())
    }
}

fn explain(endpoint: &str, status: &Status) -> CoordinatorError {
    let cause = format!("{endpoint}: {}", describe(status));
    match status.code() {
        Code::InvalidArgument if cause.contains("user name is empty") => {
            CoordinatorError::Refused(format!("{cause}; give --cluster-user"))
        }
        Code::InvalidArgument
        | Code::PermissionDenied
        | Code::FailedPrecondition
        | Code::Unimplemented => CoordinatorError::Refused(cause),
        _ => CoordinatorError::Unreachable(cause),
    }
}

const MOD_REVISION: i32 = 2;

/// Unless it says otherwise, a read is linearizable.
#[derive(prost::Message)]
struct RangeRequest {
    #[prost(bytes, tag = "1")]
    key: Vec<u8>,
    #[prost(bool, tag = "8")]
    keys_only: bool,
}

#[derive(prost::Message)]
struct RangeResponse {
    #[prost(message, repeated, tag = "2")]
    found: Vec<KeyValue>,
}

#[derive(prost::Message)]
struct KeyValue {
    #[prost(int64, tag = "3")]
    revision: i64,
    #[prost(bytes, tag = "5")]
    value: Vec<u8>,
}

#[derive(prost::Message)]
struct TxnRequest {
    #[prost(message, repeated, tag = "1")]
    compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    success: Vec<Operation>,
}

#[derive(prost::Message)]
struct Compare {
    #[prost(int32, tag = "2")]
    target: i32,
    #[prost(bytes, tag = "3")]
    key: Vec<u8>,
    #[prost(int64, optional, tag = "6")]
    is: Option<i64>,
}

#[derive(prost::Message)]
struct Operation {
    #[prost(message, optional, tag = "2")]
    put: Option<Put>,
}

#[derive(prost::Message)]
struct Put {
    #[prost(bytes, tag = "1")]
    key: Vec<u8>,
    #[prost(bytes, tag = "2")]
    value: Vec<u8>,
}

#[derive(prost::Message)]
struct TxnResponse {
    #[prost(bool, tag = "2")]
    succeeded: bool,
}

#[derive(prost::Message)]
struct Login {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    password: String,
}

#[derive(prost::Message)]
struct Token {
    #[prost(string, tag = "2")]
    token: String,
}
