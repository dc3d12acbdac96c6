//! HandOverService: translates and delegates.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::server::role::proto::hand_over_service_server::HandOverService;
use crate::server::role::proto::{
    GetOutcomeRequest, GetOutcomeResponse, HandOverRequest, HandOverResponse,
};
use crate::server::role::{Node, move_out, outcome};

pub(super) const METHODS: [&str; 2] = ["HandOver", "GetOutcome"];

pub(super) struct HandOver(pub Arc<Node>);

#[tonic::async_trait]
impl HandOverService for HandOver {
    type HandOverStream = BoxStream<'static, Result<HandOverResponse, Status>>;

    async fn hand_over(
        &self,
        request: Request<Streaming<HandOverRequest>>,
    ) -> Result<Response<Self::HandOverStream>, Status> {
        Ok(Response::new(move_out(self.0.clone(), request).map(Ok).boxed()))
    }

    async fn get_outcome(
        &self,
        request: Request<GetOutcomeRequest>,
    ) -> Result<Response<GetOutcomeResponse>, Status> {
        Ok(Response::new(GetOutcomeResponse {
            committed: outcome(&self.0, request.into_inner()).await,
        }))
    }
}
