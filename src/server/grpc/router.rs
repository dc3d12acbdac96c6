//! From a request's path to its service, past the token check and the limit on streams.

use std::sync::Arc;

use anyhow::Result;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode, header};
use tokio::time::Instant;
use tonic::Status;
use tonic_health::pb::health_server::HealthServer;

use super::admin::{self, Admin};
use super::hand_over::{self, HandOver};
use super::health::{self, ADMIN_SERVICE, CACHE_SERVICE, Health, Statuses};
use super::tonic_service::TonicService;
use super::wire::{Call, headers};
use super::{cache, cluster, forward, peer};
use crate::rpc::proto::admin_service_server::AdminServiceServer;
use crate::server::auth::AccessLevel;
use crate::server::failover::Failover;
use crate::server::net::{Favour, Handler, Output, REVOKED, Stream};
use crate::server::role::proto::hand_over_service_server::HandOverServiceServer;
use crate::server::role::{Node, Role, is_unapplied};
use crate::server::status::unavailable;

const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

#[derive(Clone, Copy, PartialEq)]
enum Service {
    Cache,
    Admin,
    Cluster,
    HandOver,
    Peer,
    Health,
    Reflection,
    AlphaReflection,
}

impl Service {
    fn access_level(self, method: &str) -> AccessLevel {
        match self {
            Self::Cache => AccessLevel::Cache,
            Self::Cluster if method == cluster::FOR_CLIENTS => AccessLevel::Cache,
            Self::Admin if admin::FOR_OWNERS.contains(&method) => AccessLevel::Owner,
            Self::Peer if method == "Greet" => AccessLevel::Public,
            Self::Admin | Self::Cluster | Self::HandOver | Self::Peer => AccessLevel::Admin,
            Self::Health | Self::Reflection | Self::AlphaReflection => AccessLevel::Public,
        }
    }

    /// As [`headers::cache`], for a method that is about one cache.
    #[inline]
    fn cache<'a>(self, method: &str, head: &'a Parts) -> Result<Option<&'a [u8]>, Status> {
        match self {
            Self::Cache => headers::cache(&head.headers),
            Self::Cluster if method == cluster::FOR_CLIENTS => headers::cache(&head.headers),
            Self::Admin if !admin::ABOUT_ALL_CACHES.contains(&method) => {
                headers::cache(&head.headers)
            }
            _ => Ok(None),
        }
    }
}

pub(crate) struct Router {
    node: Arc<Node>,
    /// `None` outside a cluster.
    failover: Option<Arc<Failover>>,
    admin: TonicService,
    hand_over: TonicService,
    health: TonicService,
    reflection: TonicService,
    alpha_reflection: TonicService,
}

impl Router {
    pub fn new(node: Arc<Node>, failover: Option<Arc<Failover>>, health: Statuses) -> Result<Self> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let health = Health::new(health, node.clone());
        Ok(Self {
            admin: TonicService::new(AdminServiceServer::new(Admin::new(
                node.clone(),
                failover.clone(),
            ))),
            hand_over: TonicService::new(HandOverServiceServer::new(HandOver(node.clone()))),
            health: TonicService::new(HealthServer::new(health)),
            reflection: TonicService::new(reflection().build_v1()?),
            alpha_reflection: TonicService::new(reflection().build_v1alpha()?),
            node,
            failover,
        })
    }

    /// Returns the name of the call's cache, unless that is the default one.
    #[inline]
    fn admit<'a>(
        &self,
        stream: &mut Stream,
        head: &'a Parts,
        (service, method): (Service, &str),
        refusal: Option<&Status>,
    ) -> Result<Option<&'a [u8]>, Status> {
        let admission = &self.node.admission;
        let (level, account) = (service.access_level(method), stream.account());
        // Health checks get through on a busy server, and so does the reflection that grpcurl needs.
        match refusal {
            _ if level == AccessLevel::Public => admission.note_public(account),
            // An operator must be able to see why, and callers must not crowd a standby out.
            Some(refusal) if !["GetStats", "GetClusterStatus", "Follow"].contains(&method) => {
                return Err(refusal.clone());
            }
            _ => {}
        }
        let cache = service.cache(method, head)?;
        if let Some(grant) = self.node.access.authorize(level, cache, &head.headers)? {
            let _ = account.grant.set(grant);
        }
        if let Some(timeout) = headers::timeout(&head.headers)? {
            let _ = account.deadline.set(Instant::now() + timeout);
        }
        stream.hold(match (service, method) {
            (Service::Health, "Check") => admission.admit_health_check(&head.headers),
            // A primary that is short of streams must still hear from its standby.
            (Service::Peer, "Follow") => admission.admit_health_check(&head.headers),
            _ => admission.admit_stream(account, &head.headers)?,
        });
        Ok(cache)
    }

    async fn aim(&self, call: &mut Call<'_>, head: &Parts) -> Result<(), Status> {
        self.read_sender(call, head)?;
        match self
            .node
            .try_route(call.cache)
            .filter(|_| call.scope.is_none() && !self.node.is_split())
        {
            Some(route) => route.map(|route| call.route = route),
            None => forward::aim(&self.node, call).await,
        }
    }

    /// What another node of a cluster has said of a call.
    fn read_sender(&self, call: &mut Call<'_>, head: &Parts) -> Result<(), Status> {
        let Some(membership) = &self.node.membership else { return Ok(()) };
        let sender = headers::sender(&head.headers)?;
        if sender.is_some_and(|(cluster, _)| {
            membership.map().as_ref().is_some_and(|it| it.record.cluster != cluster)
        }) {
            return Err(unavailable(
                "this node is of another cluster than the one that sent the call",
            ));
        }
        (call.sender, call.scope) =
            (sender.map(|it| it.1), headers::scope(&head.headers)?.map(Box::new));
        Ok(())
    }

    /// A call that had done nothing is answered as if the reload had come just before it.
    fn explain_revocation(
        &self,
        status: Status,
        call: &Call<'_>,
        head: &Parts,
        (service, method): (Service, &str),
    ) -> Status {
        let has_begun = call.stream.has_begun_response() || !is_unapplied(&status);
        if status.message() != REVOKED || has_begun {
            return status;
        }
        let (level, cache) =
            (service.access_level(method), service.cache(method, head).unwrap_or_default());
        self.node.access.authorize(level, cache, &head.headers).err().unwrap_or(status)
    }

    async fn call_public(
        &self,
        call: &mut Call<'_>,
        head: &Parts,
        (service, method): (Service, &str),
    ) -> Result<(), Status> {
        let public = async {
            match service {
                Service::Reflection => self.reflection.answer_each(call, head).await,
                Service::AlphaReflection => self.alpha_reflection.answer_each(call, head).await,
                _ => {
                    let message = call.only_message().await?;
                    self.health.answer(call, head, message).await
                }
            }
        };
        if method != "Watch" {
            return public.await;
        }
        // A health Watch never ends by itself, and would keep an old process from draining.
        tokio::select! {
            biased;
            outcome = public => outcome,
            () = self.node.role.wait_for(Role::is_stopped) => {
                Err(unavailable("this process is ending; open the stream again"))
            }
        }
    }
}

impl Handler for Router {
    async fn handle(
        &self,
        head: &Parts,
        stream: &mut Stream,
        refusal: Option<&Status>,
        favour: &Favour,
    ) {
        if let Err((status, message)) = headers::check_is_grpc(head) {
            return send_http_error(stream, head, status, message);
        }
        let mut call = Call::new(stream, &head.headers);
        let route @ (service, method) = match find(head.uri.path()) {
            Ok(route) => route,
            Err(status) => {
                call.end(Err(status));
                return;
            }
        };
        let is_ours = matches!(service, Service::Cache | Service::Admin);
        let metrics = self.node.rpc_metrics.as_ref().filter(|_| is_ours);
        let timed = metrics.map(|metrics| (metrics, Instant::now()));
        let admitted = match self.admit(call.stream, head, route, refusal) {
            Ok(name) if is_ours => {
                call.cache = name;
                let is_direct = self.node.membership.is_none();
                match is_direct.then(|| self.node.try_route(name)).flatten() {
                    Some(route) => route.map(|route| call.route = route),
                    None => Box::pin(self.aim(&mut call, head)).await,
                }
            }
            Ok(_) if service == Service::Cluster => self.read_sender(&mut call, head),
            admitted => admitted.map(drop),
        };
        let outcome = match admitted {
            Err(status) => Err(status),
            Ok(()) if service == Service::Cache => {
                cache::call(&self.node, &mut call, method, head).await
            }
            // Boxed, or every call's future would be as large.
            Ok(()) if service == Service::Admin => {
                Box::pin(admin::call(&self.node, &self.admin, &mut call, (head, method))).await
            }
            Ok(()) if service == Service::Cluster => {
                Box::pin(cluster::call(self.failover.as_ref(), &mut call, (head, method))).await
            }
            Ok(()) if service == Service::Peer => {
                Box::pin(peer::call(self.failover.as_ref(), &mut call, method, favour)).await
            }
            Ok(()) if service == Service::HandOver => {
                let stopped = self.node.role.wait_for(Role::is_stopped);
                Box::pin(self.hand_over.converse(&mut call, head, stopped)).await
            }
            Ok(()) => Box::pin(self.call_public(&mut call, head, route)).await,
        };
        let outcome = outcome.map_err(|status| self.explain_revocation(status, &call, head, route));
        let code = call.end(outcome);
        if let Some((metrics, started)) = timed {
            metrics.record_call(method, code, started.elapsed());
        }
    }
}

#[inline]
fn find(path: &str) -> Result<(Service, &'static str), Status> {
    const REFLECTION_METHODS: &[&str] = &["ServerReflectionInfo"];
    let (name, method) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
    let (service, methods): (_, &[_]) = match name {
        CACHE_SERVICE => (Service::Cache, &cache::METHODS),
        ADMIN_SERVICE => (Service::Admin, &admin::METHODS),
        "warmcache.v1.ClusterService" => (Service::Cluster, &cluster::METHODS),
        "warmcache.peer.v1.PeerService" => (Service::Peer, &peer::METHODS),
        "warmcache.handover.v1.HandOverService" => (Service::HandOver, &hand_over::METHODS),
        "grpc.health.v1.Health" => (Service::Health, &health::METHODS),
        "grpc.reflection.v1.ServerReflection" => (Service::Reflection, REFLECTION_METHODS),
        "grpc.reflection.v1alpha.ServerReflection" => {
            (Service::AlphaReflection, REFLECTION_METHODS)
        }
        _ => return Err(Status::unimplemented("there is no such service")),
    };
    let known = methods.iter().find(|&&known| known == method);
    Ok((service, known.ok_or_else(|| Status::unimplemented(format!("{name} has no such method")))?))
}

fn send_http_error(stream: &mut Stream, head: &Parts, status: StatusCode, message: &str) {
    let mut response = Response::new(());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("POST"));
    stream.send_head(response, head.method == Method::HEAD);
    if head.method != Method::HEAD {
        let mut output = Output::default();
        output.bytes.extend(message.as_bytes());
        stream.send(output, None, true);
    }
}
