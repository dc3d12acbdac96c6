//! A server that a client may call: one of its own addresses, or one that a cluster has named.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::cache_name::CacheName;
use crate::rpc::connect::{Connection, Credentials, Target};

pub(in crate::client) struct Node {
    pub address: String,
    /// The ways in which it may be reached. They differ in the name that its certificate must have.
    targets: Vec<Target>,
    way: AtomicUsize,
}

/// How a client reaches any node.
#[derive(Clone)]
pub(in crate::client) struct Access {
    pub credentials: Credentials,
    pub cache: CacheName,
}

impl Access {
    pub fn node(&self, address: &str) -> Result<Arc<Node>, String> {
        let targets = vec![self.target(address, None)?];
        Ok(Arc::new(Node { address: address.into(), targets, way: 0.into() }))
    }

    /// For an address that the cluster at `seed` has named. Its certificate may have its own name, or
    /// else the one by which the client knows the cluster.
    pub fn node_behind(&self, seed: &Node, address: &str) -> Result<Arc<Node>, String> {
        let Some(seed_name) = seed.targets[0].tls_host() else { return self.node(address) };
        let url = format!("https://{}", address.trim_start_matches("https://"));
        let names = [None]
            .into_iter()
            .chain(self.credentials.server_name.is_none().then_some(Some(seed_name)));
        let targets = names.map(|name| self.target(&url, name)).collect::<Result<_, _>>()?;
        Ok(Arc::new(Node { address: address.into(), targets, way: 0.into() }))
    }

    fn target(&self, address: &str, name: Option<&str>) -> Result<Target, String> {
        let mut credentials = self.credentials.clone();
        credentials.server_name = name.map(Into::into).or(credentials.server_name);
        Ok(Target::new(address, credentials)?.for_cache(&self.cache))
    }
}

impl Node {
    pub fn target(&self) -> &Target {
        &self.targets[self.way.load(Relaxed) % self.targets.len()]
    }

    pub fn connect_lazily(&self) -> Connection {
        self.target().connect_lazily()
    }

    pub(super) fn try_next_way(&self) {
        self.way.fetch_add(1, Relaxed);
    }
}
