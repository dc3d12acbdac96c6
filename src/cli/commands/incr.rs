//! `warmcache incr`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::cli::remote::{DefaultTimeout, Remote};
use crate::cli::show::{Output, add_entry};
use crate::input::values;
use crate::rpc::duration_to_proto;
use crate::rpc::proto::{self};
use crate::slot::slot;

#[derive(Args)]
pub(super) struct Incr {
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
        let (node, slot) = (remote.only().await?, slot(&self.key, remote.slots));
        let (delta, ttl) = (Some(self.delta), self.ttl.map(duration_to_proto));
        let request =
            node.request(proto::IncrementRequest { key: self.key, delta, ttl }, Some(slot));
        let reply = remote.wait(DefaultTimeout::OneKey, node.cache().increment(request)).await?;
        let (value, ttl) = (reply.get_ref().value(), reply.get_ref().ttl);
        let mut json = json!({ "value": value });
        add_entry(&mut json, &proto::Entry { ttl, ..Default::default() });
        output.either(&json, value)
    }
}
