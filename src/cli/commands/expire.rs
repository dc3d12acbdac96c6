//! `warmcache expire`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::cli::remote::{DefaultTimeout, Remote};
use crate::cli::show::{NOT_FOUND, Output, conclude};
use crate::input::values;
use crate::rpc::duration_to_proto;
use crate::rpc::proto::{self};
use crate::slot::slot;

#[derive(Args)]
pub(super) struct Expire {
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
        let (node, slot) = (remote.only().await?, slot(&self.key, remote.slots));
        let request = proto::SetTtlRequest { key: self.key, ttl: self.ttl.map(duration_to_proto) };
        let reply = remote
            .wait(DefaultTimeout::OneKey, node.cache().set_ttl(node.request(request, Some(slot))))
            .await?;
        let found = reply.into_inner().found;
        conclude(output, &json!({ "found": found }), found, NOT_FOUND)
    }
}
