//! `warmcache health`.

use tonic::Status;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::prelude::*;

pub(super) async fn run(remote: Remote, output: &mut Output) -> Result<()> {
    let call = remote.each(DefaultTimeout::OneKey, async |node| {
        let request = node.request(HealthCheckRequest::default(), None);
        let reply = HealthClient::new(node.channel).check(request).await?;
        match reply.get_ref().status() {
            ServingStatus::Serving => Ok(reply),
            _ => Err(Status::unavailable(
                "it is not serving: it is loading its cache, stopping, or without a primary",
            )),
        }
    });
    call.await.print(output, |_| (json!({ "serving": true }), "serving".into()))
}
