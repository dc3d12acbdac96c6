//! Asking a node whether it is its cluster's primary. That is a service of gRPC's health protocol,
//! so it needs no token, and a proxy can ask it too.

use futures_util::{Stream, StreamExt};
use http::uri::PathAndQuery;
use tonic::client::Grpc;
use tonic::{Request, Status};
use tonic_prost::ProstCodec;

use super::connect::Connection;
use super::protocol::number_in;

/// SERVING on the primary, and NOT_SERVING on a cluster's other nodes.
pub(crate) const PRIMARY_SERVICE: &str = "warmcache.primary";
/// On the response to a Watch, once the node has joined: the number of its cluster.
pub(crate) const CLUSTER_HEADER: &str = "warmcache-cluster";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rank {
    Primary,
    Other,
    NotInCluster,
}

#[derive(prost::Message)]
struct HealthRequest {
    #[prost(string, tag = "1")]
    service: String,
}

#[derive(prost::Message)]
struct HealthResponse {
    #[prost(int32, tag = "1")]
    status: i32,
}

/// Gives the number of the node's cluster. Then its present rank and each change, until the connection
/// or the node ends.
pub(crate) async fn watch_rank(
    connection: &Connection,
) -> Result<(Option<u64>, impl Stream<Item = Result<Rank, Status>> + use<>), Status> {
    let mut grpc = Grpc::new(connection.channel.clone());
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    let request = Request::new(HealthRequest { service: PRIMARY_SERVICE.into() });
    let path = PathAndQuery::from_static("/grpc.health.v1.Health/Watch");
    let replies = grpc.server_streaming(request, path, ProstCodec::default()).await?;
    let cluster = number_in(replies.metadata(), CLUSTER_HEADER);
    let ranks = replies.into_inner().map(|reply| {
        reply.map(|HealthResponse { status }| match status {
            1 => Rank::Primary,
            2 => Rank::Other,
            _ => Rank::NotInCluster,
        })
    });
    Ok((cluster, ranks))
}
