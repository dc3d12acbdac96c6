//! `--warm-from`: filling this node from a running one.

use std::io::{self, Read};
use std::time::Duration;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use tokio::runtime::Handle;
use tonic::Streaming;
use tracing::info;

use super::config::Config;
use crate::input::{read_first_token, read_pem};
use crate::rpc::connect::{Credentials, Target, describe};
use crate::rpc::proto::{ExportSnapshotRequest, ExportSnapshotResponse};
use crate::store::Store;

const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Blocks. After an error, nothing of the transfer has been loaded.
pub(super) fn fill(store: &Store, source: &str, config: &Config, runtime: &Handle) -> Result<()> {
    let target = Target::new(source, credentials(source, config)?).map_err(anyhow::Error::msg)?;
    let chunks = runtime.block_on(async {
        let connection = target.connect().await.map_err(anyhow::Error::msg)?;
        let (mut admin, request) =
            (connection.admin(), connection.request(ExportSnapshotRequest {}, None));
        let response = tokio::time::timeout(STALL_TIMEOUT, admin.export_snapshot(request)).await?;
        response.map_err(|status| anyhow!(describe(&status)))
    })?;
    store.warm_from(Download { chunks: chunks.into_inner(), chunk: Bytes::new(), runtime })?;
    info!(source, entries = store.dataset().len(), "warmed from another node");
    Ok(())
}

fn credentials(source: &str, Config { access, tier, .. }: &Config) -> Result<Credentials> {
    let token_file = tier.warm_from_token_file.as_ref().or(access.admin_token_file.as_ref());
    let uses_tls = tier.warm_from_ca.is_some() || source.starts_with("https://");
    let identity = match (&access.tls_cert, &access.tls_key) {
        (Some(certificate), Some(key)) if uses_tls => {
            Some((read_pem(certificate)?, read_pem(key)?))
        }
        _ => None,
    };
    Ok(Credentials {
        token: token_file.map(|path| read_first_token(path)).transpose()?,
        ca: tier.warm_from_ca.as_deref().map(read_pem).transpose()?,
        server_name: tier.warm_from_server_name.clone(),
        identity,
    })
}

struct Download<'a> {
    chunks: Streaming<ExportSnapshotResponse>,
    chunk: Bytes,
    runtime: &'a Handle,
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let next = async { tokio::time::timeout(STALL_TIMEOUT, self.chunks.message()).await };
            match self
                .runtime
                .block_on(next)?
                .map_err(|status| io::Error::other(describe(&status)))?
            {
                Some(message) => self.chunk = message.chunk,
                None => return Ok(0),
            }
        }
        let len = buffer.len().min(self.chunk.len());
        buffer[..len].copy_from_slice(&self.chunk.split_to(len));
        Ok(len)
    }
}
