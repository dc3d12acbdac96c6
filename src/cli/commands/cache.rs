//! `warmcache cache`: making, deleting and listing named caches.

use clap::Subcommand;

use super::prelude::*;
use crate::cache::Policy;
use crate::cache_name::CacheName;
use crate::cli::remote::With;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make an empty cache
    Create(With<Create>),
    /// Delete a cache, with its entries and its snapshots
    Delete(With<Delete>),
    /// List the caches
    List(With<List>),
}

#[derive(Args)]
pub(crate) struct Create {
    /// Lowercase letters, digits, '-', '_' and '.'
    name: CacheName,
    /// The most entries to hold [default: 1_000_000]
    #[arg(long, value_name = "N", value_parser = values::count)]
    max_capacity: Option<u64>,
    /// The most memory for keys, values and their overhead [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    max_bytes: Option<u64>,
    /// How entries are chosen for eviction: lru or tinylfu [default: lru]
    #[arg(long, value_parser = values::policy)]
    policy: Option<Policy>,
    /// The TTL of entries that are put without one
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    default_ttl: Option<Duration>,
}

#[derive(Args)]
pub(crate) struct Delete {
    name: CacheName,
    #[command(flatten)]
    confirm: Confirm,
}

#[derive(Args)]
pub(crate) struct List {}

impl Command {
    pub async fn run(self, addresses: Vec<String>, output: &mut Output) -> Result<()> {
        let remote = async |connect| {
            anyhow::Ok(Remote::new(addresses, connect)?.for_cache(None).at_primaries().await)
        };
        match self {
            Self::Create(it) => it.args.run(remote(it.connect).await?, output).await,
            Self::Delete(it) => it.args.run(remote(it.connect).await?, output).await,
            Self::List(it) => remote(it.connect).await?.caches().await.print(output, |reply| {
                (json!({ "caches": caches_json(&reply.caches) }), caches_table(&reply.caches))
            }),
        }
    }
}

impl Create {
    async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let request = proto::CreateCacheRequest {
            name: self.name.to_string(),
            max_capacity: self.max_capacity,
            max_bytes: self.max_bytes,
            policy: self.policy.map(|policy| policy.to_string()).unwrap_or_default(),
            default_ttl: self.default_ttl.map(duration_to_proto),
        };
        let call = remote.each(DefaultTimeout::WholeCache, async |node| {
            node.admin().create_cache(node.request(request.clone(), None)).await
        });
        call.await.print(output, |reply| {
            let cache = reply.cache.unwrap_or_default();
            let (entries, bytes) = (units::entries(cache.max_capacity()), size(cache.max_bytes()));
            (cache_json(&cache), format!("made {}, for up to {entries} or {bytes}", self.name))
        })
    }
}

impl Delete {
    async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let name = &self.name;
        if name.is_default() {
            bail!(Failure::Usage("the default cache cannot be deleted; `clear` empties it".into()));
        }
        let remote = remote.for_cache(Some(name.clone()));
        let effect = |stats: &Stats| {
            format!("this deletes it, with its {} and its snapshots.", contents(stats))
        };
        self.confirm.ask(&remote, effect).await?;
        let call = remote.each(DefaultTimeout::WholeCache, async |node| {
            let request = proto::DeleteCacheRequest { name: name.to_string() };
            node.admin().delete_cache(node.request(request, None)).await
        });
        spinning("deleting", call).await.print(output, |reply| {
            let text = format!("deleted {name}, which had {}", units::entries(reply.removed()));
            (json!({ "name": name.as_str(), "removed": reply.removed() }), text)
        })
    }
}
