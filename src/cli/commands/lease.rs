//! `warmcache lease`: renewing a lease, or giving it up.

use super::prelude::*;

#[derive(Args)]
pub(crate) struct Lease {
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
        let (key, lease_token) = (self.key.clone(), self.token);
        let (field, stood) = if self.release {
            let request = proto::ReleaseLeaseRequest { key, lease_token };
            let call =
                remote.on_key(&self.key, request, async |mut c, it| c.release_lease(it).await);
            ("released", call.await?.released)
        } else {
            let lease = self.time.map(duration_to_proto);
            let request = proto::RenewLeaseRequest { key, lease_token, lease };
            let call = remote.on_key(&self.key, request, async |mut c, it| c.renew_lease(it).await);
            ("renewed", call.await?.renewed)
        };
        conclude(output, &json!({ field: stood }), stood, "the lease no longer stands")
    }
}
