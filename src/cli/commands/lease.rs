//! `warmcache lease`: renewing a lease, or giving it up.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::cli::remote::{DefaultTimeout, Remote};
use crate::cli::show::{Output, conclude};
use crate::input::values;
use crate::rpc::{duration_to_proto, proto};
use crate::slot::slot;

#[derive(Args)]
pub(super) struct Lease {
    key: String,
    /// As `get --lease` printed it
    token: u64,
    /// How long the lease lasts from now
    #[arg(value_name = "TIME", value_parser = values::time, required_unless_present = "release")]
    time: Option<Duration>,
    /// Give it up instead, so that a waiting caller gets one
    #[arg(long, conflicts_with = "time")]
    release: bool,
}

impl Lease {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let (node, slot) = (remote.only().await?, Some(slot(&self.key, remote.slots)));
        let (key, lease_token, mut cache) = (self.key, self.token, node.cache());
        let (field, stood) = if self.release {
            let request = node.request(proto::ReleaseLeaseRequest { key, lease_token }, slot);
            let reply = remote.wait(DefaultTimeout::OneKey, cache.release_lease(request)).await?;
            ("released", reply.get_ref().released)
        } else {
            let lease = self.time.map(duration_to_proto);
            let request = node.request(proto::RenewLeaseRequest { key, lease_token, lease }, slot);
            let reply = remote.wait(DefaultTimeout::OneKey, cache.renew_lease(request)).await?;
            ("renewed", reply.get_ref().renewed)
        };
        conclude(output, &json!({ field: stood }), stood, "the lease no longer stands")
    }
}
