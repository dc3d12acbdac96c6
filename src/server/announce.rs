//! What the log says at a start, so that a wrong directory or a forgotten flag shows at once.

use clap::ValueEnum;
use tracing::info;

use super::config::{Access, Config};
use crate::store::Store;
use crate::units::{entries, size};

pub(super) const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(super) fn settings(config: &Config) {
    let directory = config.directory().map(|path| {
        let full = path.canonicalize().or_else(|_| std::path::absolute(path));
        full.as_deref().unwrap_or(path).display().to_string()
    });
    let journal = config.durability.journal.to_possible_value();
    info!(
        version = VERSION,
        directory = directory.as_deref().unwrap_or("none (--no-persistence)"),
        journal = journal.as_ref().map(|mode| mode.get_name()),
        access = guards(&config.access),
        "starting warmcache"
    );
}

fn guards(access: &Access) -> &'static str {
    match (access.token_file.is_some() || access.admin_token_file.is_some(), &access.tls_client_ca)
    {
        (true, Some(_)) => "guarded by tokens and client certificates",
        (true, None) => "guarded by tokens",
        (false, Some(_)) => "guarded by client certificates",
        (false, None) => "open to anyone who can connect",
    }
}

/// These can come from the saved cache, so they are known only once it is restored.
pub(super) fn limits(store: &Store) {
    let dataset = store.dataset();
    let (limits, policy) = (dataset.limits(), dataset.policy());
    info!(
        max_capacity = limits.max_capacity,
        max_bytes = limits.max_weight,
        %policy,
        "the cache holds up to {} or {}, whichever comes first",
        entries(limits.max_capacity),
        size(limits.max_weight),
    );
}
