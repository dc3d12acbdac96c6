//! The health service: tonic's, but for a Watch of a service that it does not know.

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use tonic::{Code, Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_server};
use tonic_health::server::HealthService;

use crate::rpc::NODE_HEADER;

pub(super) const METHODS: [&str; 2] = ["Check", "Watch"];

pub(crate) struct Health {
    pub statuses: HealthService,
    pub node_id: u64,
}

#[tonic::async_trait]
impl health_server::Health for Health {
    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let mut response = self.statuses.check(request).await?;
        response.metadata_mut().insert(NODE_HEADER, self.node_id.into());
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
            known => Ok(known?.map(StreamExt::boxed)),
        }
    }
}
