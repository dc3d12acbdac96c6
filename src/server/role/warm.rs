//! `--warm-from`: filling this node from a running one.

use anyhow::{Result, anyhow};
use futures_util::TryStreamExt;
use tokio::runtime::Handle;
use tracing::info;

use super::successor::own_identity;
use super::transfer::{STALL_TIMEOUT, Transfer};
use crate::input::{read_first_token, read_pem};
use crate::rpc::connect::{Credentials, Target, describe};
use crate::rpc::proto::ExportSnapshotRequest;
use crate::server::process::Config;
use crate::store::{Store, fill_from};

/// Blocks. After an error, the store must not be served.
pub(super) fn fill(store: &Store, source: &str, config: &Config) -> Result<()> {
    let (target, runtime) = (target(source, config)?, Handle::current());
    let chunks = runtime.block_on(async {
        let connection = target.connect().await.map_err(anyhow::Error::msg)?;
        let (mut admin, request) =
            (connection.admin(), connection.request(ExportSnapshotRequest {}, None));
        let response = tokio::time::timeout(STALL_TIMEOUT, admin.export_snapshot(request)).await?;
        response.map_err(|status| anyhow!(describe(&status)))
    })?;
    let chunks = chunks.into_inner().map_ok(|message| message.chunk);
    fill_from(&store.files, Transfer::new(chunks, runtime))?;
    info!(source, entries = store.dataset().len(), "warmed from another node");
    Ok(())
}

/// The node in `--warm-from`.
pub(super) fn target(source: &str, Config { access, tier, .. }: &Config) -> Result<Target> {
    let token_file = tier.warm_from_token_file.as_ref().or(access.admin_token_file.as_ref());
    let uses_tls = tier.warm_from_ca.is_some() || source.starts_with("https://");
    let credentials = Credentials {
        token: token_file.map(|path| read_first_token(path)).transpose()?,
        ca: tier.warm_from_ca.as_deref().map(read_pem).transpose()?,
        server_name: tier.warm_from_server_name.clone(),
        identity: own_identity(access).filter(|_| uses_tls).transpose()?,
    };
    Target::new(source, credentials).map_err(anyhow::Error::msg)
}
