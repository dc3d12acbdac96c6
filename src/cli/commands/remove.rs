//! `warmcache remove`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use crate::cli::remote::{DefaultTimeout, Remote};
use crate::cli::show::{NOT_FOUND, Output, conclude};
use crate::rpc::proto::condition::Kind;
use crate::rpc::proto::{self};
use crate::slot::slot;

#[derive(Args)]
pub(super) struct Remove {
    key: String,
    /// Only if the key holds this text
    #[arg(long, value_name = "TEXT")]
    if_equals: Option<String>,
}

impl Remove {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let (node, slot) = (remote.only().await?, slot(&self.key, remote.slots));
        let otherwise =
            self.if_equals.as_ref().map_or(NOT_FOUND, |_| "not removed: the condition is not met");
        let condition =
            self.if_equals.map(|text| proto::Condition { kind: Some(Kind::EqualsText(text)) });
        let request = proto::RemoveRequest { key: self.key, condition, ..Default::default() };
        let reply = remote
            .wait(DefaultTimeout::OneKey, node.cache().remove(node.request(request, Some(slot))))
            .await?;
        let removed = reply.into_inner().removed;
        conclude(output, &json!({ "removed": removed }), removed, otherwise)
    }
}
