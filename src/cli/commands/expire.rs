//! `warmcache expire`.

use super::prelude::*;

#[derive(Args)]
pub(crate) struct Expire {
    key: String,
    /// How long the entry lives from now
    #[arg(value_name = "TIME", value_parser = values::time, required_unless_present = "never")]
    ttl: Option<Duration>,
    /// Remove the TTL instead
    #[arg(long, conflicts_with = "ttl")]
    never: bool,
}

impl Expire {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let request =
            proto::SetTtlRequest { key: self.key.clone(), ttl: self.ttl.map(duration_to_proto) };
        let call = remote.on_key(&self.key, request, async |mut cache, it| cache.set_ttl(it).await);
        let found = call.await?.found;
        conclude(output, &json!({ "found": found }), found, NOT_FOUND)
    }
}
