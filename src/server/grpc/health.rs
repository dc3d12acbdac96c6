//! The health service: what it reports, and where it differs from tonic's.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tokio::sync::Mutex;
use tonic::{Code, Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_server};
use tonic_health::server::{HealthReporter, HealthService};

use crate::rpc::NODE_HEADER;
use crate::rpc::primary::{CLUSTER_HEADER, PRIMARY_SERVICE};
use crate::server::role::Node;

pub(super) const METHODS: [&str; 2] = ["Check", "Watch"];
pub(super) const CACHE_SERVICE: &str = "warmcache.v1.CacheService";
pub(super) const ADMIN_SERVICE: &str = "warmcache.v1.AdminService";
/// For a rolling restart: in a cluster it waits until there is a standby again.
const READY_SERVICE: &str = "warmcache.ready";

#[derive(Clone, Default)]
pub(crate) struct Statuses {
    reporter: HealthReporter,
    /// The reporter would tell watchers of a status that has not changed.
    reported: Arc<Mutex<HashMap<&'static str, bool>>>,
    is_ready: Arc<AtomicBool>,
}

impl Statuses {
    pub async fn set(&self, is_serving: bool, is_ready: bool) {
        for service in ["", CACHE_SERVICE, ADMIN_SERVICE] {
            self.report(service, is_serving).await;
        }
        self.is_ready.store(is_ready, Relaxed);
        self.report(READY_SERVICE, is_ready).await;
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Relaxed)
    }

    /// Only for a cluster's node.
    pub async fn set_primary(&self, is_primary: bool) {
        self.report(PRIMARY_SERVICE, is_primary).await;
    }

    async fn report(&self, service: &'static str, is_so: bool) {
        use tonic_health::ServingStatus::{NotServing, Serving};
        let mut reported = self.reported.lock().await;
        if reported.insert(service, is_so) != Some(is_so) {
            self.reporter
                .set_service_status(service, if is_so { Serving } else { NotServing })
                .await;
        }
    }
}

pub(super) struct Health {
    statuses: HealthService,
    node: Arc<Node>,
}

impl Health {
    pub fn new(statuses: Statuses, node: Arc<Node>) -> Self {
        Self { statuses: HealthService::from_health_reporter(statuses.reporter), node }
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let mut response = self.statuses.check(request).await?;
        response.metadata_mut().insert(NODE_HEADER, self.node.id.into());
        Ok(response)
    }

    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    /// The protocol wants SERVICE_UNKNOWN, on a stream that stays open.
    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        match self.statuses.watch(request).await {
            Err(status) if status.code() == Code::NotFound => {
                let unknown = HealthCheckResponse { status: ServingStatus::ServiceUnknown.into() };
                Ok(Response::new(stream::iter([Ok(unknown)]).chain(stream::pending()).boxed()))
            }
            known => {
                let (mut response, membership) =
                    (known?.map(StreamExt::boxed), &self.node.membership);
                if let Some(cluster) = membership
                    .as_ref()
                    .and_then(|it| it.view(|rules| Some(rules.record()?.cluster))?)
                {
                    response.metadata_mut().insert(CLUSTER_HEADER, cluster.into());
                }
                Ok(response)
            }
        }
    }
}
