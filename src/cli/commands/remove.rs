//! `warmcache remove`.

use super::prelude::*;
use crate::rpc::proto::condition::Kind;

#[derive(Args)]
pub(crate) struct Remove {
    key: String,
    /// Only if the key holds this text
    #[arg(long, value_name = "TEXT")]
    if_equals: Option<String>,
}

impl Remove {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let otherwise =
            self.if_equals.as_ref().map_or(NOT_FOUND, |_| "not removed: the condition is not met");
        let condition =
            self.if_equals.map(|text| proto::Condition { kind: Some(Kind::EqualsText(text)) });
        let request =
            proto::RemoveRequest { key: self.key.clone(), condition, ..Default::default() };
        let call = remote.on_key(&self.key, request, async |mut cache, it| cache.remove(it).await);
        let removed = call.await?.removed;
        conclude(output, &json!({ "removed": removed }), removed, otherwise)
    }
}
