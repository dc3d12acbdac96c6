//! `--warm-from`: filling this node from a running one.

use anyhow::{Context, Result, anyhow};
use futures_util::TryStreamExt;
use tokio::runtime::Handle;
use tokio::time::timeout;
use tonic::Code;
use tracing::info;

use super::successor::own_identity;
use super::transfer::{STALL_TIMEOUT, Transfer};
use crate::cache::LimitChange;
use crate::cache_name::DEFAULT_CACHE;
use crate::input::{read_first_token, read_pem, values};
use crate::persist::disk::CacheSettings;
use crate::rpc::connect::{Connection, Credentials, Target, describe};
use crate::rpc::proto::{CacheInfo, ExportSnapshotRequest, ListCachesRequest};
use crate::server::process::Config;
use crate::store::{Claim, Opener, Store, fill_from};

/// Gives `default` and a store for each of the source's named caches. It blocks. After an error,
/// nothing must be served.
pub(super) fn fill(
    opener: &Opener,
    default: Store,
    source: &str,
    config: &Config,
) -> Result<Vec<Store>> {
    let (target, runtime) = (target(source, config)?, Handle::current());
    let connection = runtime.block_on(target.connect()).map_err(anyhow::Error::msg)?;
    let mut caches = runtime.block_on(list_caches(&connection))?;
    // The default cache is last, since once it is saved, no later start tries again.
    caches.sort_by_key(|cache| (cache.name == DEFAULT_CACHE, cache.used_bytes()));
    let claim = |it: &CacheInfo| Claim { weight: it.used_bytes(), limit: it.max_bytes() };
    let (claims, mut stores): (Vec<_>, Vec<Store>) =
        (caches.iter().map(claim).collect(), Vec::new());
    let fill_one = |store: &Store, before: &[Store]| {
        let loaded: Vec<_> = before.iter().map(Store::dataset).collect();
        store.factory().expect_loads(
            loaded.iter().map(|it| &it.cache),
            claims.get(before.len()..).unwrap_or_default(),
        );
        let connection = connection.for_cache(store.name());
        let (mut admin, request) =
            (connection.admin(), connection.request(ExportSnapshotRequest {}, None));
        let response = runtime
            .block_on(async { timeout(STALL_TIMEOUT, admin.export_snapshot(request)).await })?;
        let chunks = response.map_err(|status| anyhow!(describe(&status)))?.into_inner();
        Ok(fill_from(&store.files, Transfer::new(chunks.map_ok(|it| it.chunk), runtime.clone()))?)
    };
    let mut fill_all = || -> Result<()> {
        for cache in caches.iter().filter(|cache| cache.name != DEFAULT_CACHE) {
            opener.begin_warming()?;
            let name = cache.name.parse().map_err(anyhow::Error::msg)?;
            let store = opener
                .create(&default.files.directory, opener.factory(&name, settings_of(cache)))?;
            fill_one(&store, &stores).with_context(|| format!("the cache {name}"))?;
            stores.push(store);
        }
        fill_one(&default, &stores)
    };
    let (filled, ended) = (fill_all(), opener.end_warming());
    filled.and(ended.map_err(Into::into))?;
    stores.push(default);
    let entries: usize = stores.iter().map(|store| store.dataset().len()).sum();
    info!(source, entries, "warmed from another node");
    Ok(stores)
}

/// Empty for a release that has only the default cache.
async fn list_caches(connection: &Connection) -> Result<Vec<CacheInfo>> {
    let (mut admin, request) = (connection.admin(), connection.request(ListCachesRequest {}, None));
    match timeout(STALL_TIMEOUT, admin.list_caches(request)).await? {
        Ok(response) => Ok(response.into_inner().caches),
        Err(status) if status.code() == Code::Unimplemented => Ok(Vec::new()),
        Err(status) => Err(anyhow!(describe(&status))),
    }
}

fn settings_of(cache: &CacheInfo) -> CacheSettings {
    CacheSettings {
        limits: LimitChange { max_capacity: cache.max_capacity, max_weight: cache.max_bytes },
        policy: values::policy(&cache.policy).ok(),
        default_ttl: cache.default_ttl.and_then(|ttl| ttl.try_into().ok()),
    }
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
