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
}

impl Incr {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let (delta, ttl) = (Some(self.delta), self.ttl.map(duration_to_proto));
        let request = proto::IncrementRequest { key: self.key.clone(), delta, ttl };
        let call = remote.on_key(&self.key, request, async |mut it, add| it.increment(add).await);
        let (value, ttl) = call.await.map(|reply| (reply.value(), reply.ttl))?;
        let mut json = json!({ "value": value });
        add_entry(&mut json, &proto::Entry { ttl, ..Default::default() });
        output.either(&json, value)
    }
}
