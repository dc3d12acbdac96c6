//! `warmcache incr`.

use super::prelude::*;

#[derive(Args)]
pub(crate) struct Incr {
    key: String,
    /// What to add; it may be negative
    #[arg(default_value_t = 1, allow_negative_numbers = true)]
    delta: i64,
    /// How long a new counter lives; a present one keeps its expiry
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    ttl: Option<Duration>,
    /// A new counter never expires, whatever the cache's default TTL
    #[arg(long, conflicts_with = "ttl")]
    no_expiry: bool,
    /// Only if the key is present
    #[arg(long)]
    if_present: bool,
}

impl Incr {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let (delta, ttl) = (Some(self.delta), self.ttl.map(duration_to_proto));
        let Self { if_present, no_expiry, .. } = self;
        let request =
            proto::IncrementRequest { key: self.key.clone(), delta, ttl, if_present, no_expiry };
        let remote = remote.needing(Features::for_increment(&request));
        let call = remote.on_key(&self.key, request, async |mut it, add| it.increment(add).await);
        let proto::IncrementResponse { value: Some(value), ttl } = call.await? else {
            return conclude(output, &json!({ "value": null }), false, NOT_FOUND);
        };
        let mut json = json!({ "value": value });
        add_entry(&mut json, &proto::Entry { ttl, ..Default::default() });
        output.either(&json, value)
    }
}
