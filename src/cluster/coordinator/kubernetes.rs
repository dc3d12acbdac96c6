//! The record as the key `record` of a ConfigMap. The API server speaks HTTP/2, so the connection
//! that gRPC uses elsewhere carries the REST calls.

use std::future::poll_fn;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use serde_json::{Value, json};
use tonic::Status;
use tonic::body::Body;
use tonic::transport::Channel;
use tower_service::Service;

use super::access::{CoordinatorAccess, CoordinatorError};
use crate::input::read_first_token;
use crate::rpc::connect::{Target, describe};

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// A ConfigMap holds at most 1 MiB, which JSON can make longer.
const MAX_REPLY_LEN: usize = 8 << 20;
const JSON: &str = "application/json";
const ONLY_METADATA: &str = "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1";

pub(super) struct Kubernetes {
    pub server: String,
    /// The path of the namespace's ConfigMaps.
    collection: String,
    name: String,
    access: CoordinatorAccess,
    /// It is taken out during a call, so that one which hangs is not kept.
    channel: Option<Channel>,
    /// As it was last read, with the version that a swap must find. A swap keeps its other fields.
    object: Option<Value>,
}

impl Kubernetes {
    pub fn new(namespace: &str, name: &str, mut access: CoordinatorAccess) -> Result<Self> {
        let variable = |name| {
            std::env::var(name).ok().filter(|it| !it.is_empty()).with_context(|| {
                format!("{name} is not set; outside a pod, set it for the API server")
            })
        };
        let (host, port) =
            (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
        let server =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        let of_account = |file| -> PathBuf { Path::new(SERVICE_ACCOUNT).join(file) };
        access.cluster_ca.get_or_insert_with(|| of_account("ca.crt"));
        if access.cluster_cert.is_none() {
            access.cluster_token_file.get_or_insert_with(|| of_account("token"));
        }
        let collection = format!("/api/v1/namespaces/{namespace}/configmaps");
        Ok(Self { server, collection, name: name.into(), access, channel: None, object: None })
    }

    /// A get that names no version is linearizable.
    pub async fn read(&mut self) -> Result<Option<Vec<u8>>, CoordinatorError> {
        let path = format!("{}/{}", self.collection, self.name);
        self.object = match self.call((Method::GET, JSON), &path, Bytes::new()).await? {
            (StatusCode::OK, object) if object["kind"] == "ConfigMap" => Some(object),
            (StatusCode::NOT_FOUND, status) if status["details"]["name"] == *self.name => None,
            (code, status) => return Err(self.explain(code, &status)),
        };
        Ok(self.object.as_ref().and_then(|it| it["data"]["record"].as_str()).map(Into::into))
    }

    /// False if it cannot tell. A read then finds out why.
    pub async fn is_unchanged(&mut self) -> bool {
        let path = format!("{}/{}", self.collection, self.name);
        let now = self.call((Method::GET, ONLY_METADATA), &path, Bytes::new()).await;
        let (Ok((StatusCode::OK, now)), Some(before)) = (now, &self.object) else { return false };
        ["uid", "resourceVersion"].iter().all(|it| now["metadata"][it] == before["metadata"][it])
    }

    pub async fn swap(&mut self, value: String) -> Result<bool, CoordinatorError> {
        let (method, path, mut object) = match self.object.clone() {
            Some(object) => (Method::PUT, format!("{}/{}", self.collection, self.name), object),
            None => {
                let new = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": self.name}});
                (Method::POST, self.collection.clone(), new)
            }
        };
        let mut data = object["data"].as_object().cloned().unwrap_or_default();
        data.insert("record".into(), value.into());
        object["data"] = data.into();
        match self.call((method, JSON), &path, object.to_string().into()).await? {
            (StatusCode::OK | StatusCode::CREATED, _) => Ok(true),
            (StatusCode::CONFLICT, _) => Ok(false),
            (code, status) => Err(self.explain(code, &status)),
        }
    }

    async fn call(
        &mut self,
        (method, accept): (Method, &str),
        path: &str,
        body: Bytes,
    ) -> Result<(StatusCode, Value), CoordinatorError> {
        let mut request =
            Request::builder().method(method).uri(path).header(header::ACCEPT, accept);
        // The kubelet replaces the token before it expires.
        if let Some(file) = &self.access.cluster_token_file {
            let token = read_first_token(file).map_err(CoordinatorError::refused)?;
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.header(header::CONTENT_TYPE, JSON);
        let request =
            request.body(Body::new(Full::new(body))).map_err(CoordinatorError::refused)?;
        let mut channel = match self.channel.take() {
            Some(channel) => channel,
            None => {
                let tls = self.access.tls().map_err(CoordinatorError::refused)?;
                let target = Target::new(&self.server, tls).map_err(CoordinatorError::Refused)?;
                target.connect().await.map_err(CoordinatorError::Unreachable)?.channel
            }
        };
        let exchange = async {
            poll_fn(|context| channel.poll_ready(context)).await?;
            let (head, body) = channel.call(request).await?.into_parts();
            Ok((head.status, Limited::new(body, MAX_REPLY_LEN).collect().await?.to_bytes()))
        };
        let (code, reply) = exchange.await.map_err(|error| {
            let cause = describe(&Status::from_error(error));
            CoordinatorError::Unreachable(format!("{}: {cause}", self.server))
        })?;
        self.channel = Some(channel);
        Ok((code, serde_json::from_slice(&reply).unwrap_or_default()))
    }

    fn explain(&self, code: StatusCode, status: &Value) -> CoordinatorError {
        let message = status["message"].as_str().unwrap_or("it is not the Kubernetes API");
        let cause = format!("{} answers {code}: {message}", self.server);
        match code.is_server_error() || code == StatusCode::TOO_MANY_REQUESTS {
            true => CoordinatorError::Unreachable(cause),
            false => CoordinatorError::Refused(cause),
        }
    }
}
