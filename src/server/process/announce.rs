//! What the log says of the settings, so that a wrong directory or a forgotten flag shows at once.

use tracing::{info, warn};

use super::config::{Access, Config};
use crate::store::{Catalog, Dataset, Limit, Store};
use crate::units::{entries, size};

pub(crate) const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(crate) fn settings(config: &Config) {
    let directory = config.directory().map(|path| {
        let full = path.canonicalize().or_else(|_| std::path::absolute(path));
        full.as_deref().unwrap_or(path).display().to_string()
    });
    info!(
        version = VERSION,
        directory = directory.as_deref().unwrap_or("none (--no-persistence)"),
        journal = config.durability.journal.name(),
        access = guards(&config.access),
        "starting warmcache"
    );
}

fn guards(access: &Access) -> &'static str {
    match (access.has_tokens(), &access.tls_client_ca) {
        (true, Some(_)) => "guarded by tokens and client certificates",
        (true, None) => "guarded by tokens",
        (false, Some(_)) => "guarded by client certificates",
        (false, None) => "open to anyone who can connect",
    }
}

/// These can come from the saved cache, so they are known only once it is restored.
pub(crate) fn limits(store: &Store, config: &Config) {
    let (dataset, _in_log) = (store.dataset(), store.options().span.enter());
    let (limits, policy) = (dataset.limits(), dataset.policy());
    info!(
        max_capacity = limits.max_capacity,
        max_bytes = limits.max_weight,
        %policy,
        "the cache holds up to {} or {}, whichever comes first{}",
        entries(limits.max_capacity),
        size(limits.max_weight),
        config.load.process_memory.map_or("", |_| ", and less if the memory limit is nearer"),
    );
}

/// Such a token may be for a cache that is made later, or its name may be mistyped.
pub(crate) fn tokens_without_cache(catalog: &Catalog, access: &Access) {
    for (name, _) in &access.cache_token_file {
        if !name.is_default() && catalog.find(name.as_str().as_bytes()).is_err() {
            warn!(cache = %name, "--cache-token-file names a cache that does not exist yet");
        }
    }
}

pub(crate) fn evicting(dataset: &Dataset, limit: Limit) {
    let (held, used) = (entries(dataset.len() as u64), size(dataset.used_bytes()));
    let cause = match limit {
        Limit::Entries => format!(
            "--max-capacity is evicting: it holds {held} in {used} of the {} that --max-bytes allows",
            size(dataset.limits().max_weight)
        ),
        Limit::Bytes => format!("--max-bytes is evicting: it holds {held} in {used}"),
        Limit::Memory => format!("the memory limit is evicting: it holds {held} in {used}"),
    };
    info!(limit = limit.name(), "the cache is full, and {cause}");
}
