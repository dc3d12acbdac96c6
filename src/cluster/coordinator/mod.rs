//! The coordinator, which keeps the record. All that it must do is a linearizable read, and a swap
//! that fails if the record has changed since that read.
//!
//! | module | job |
//! |---|---|
//! | `etcd`, `kubernetes` | the two that there are |
//! | `url`, `access` | the flags that name one, and that let a node in |

mod access;
mod etcd;
mod kubernetes;
mod url;

use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::timeout;

pub(crate) use access::{CoordinatorAccess, CoordinatorError};
use etcd::Etcd;
use kubernetes::Kubernetes;
pub(crate) use url::ClusterUrl;
use url::Place;

use super::record::Record;

/// Short at first, since a call to a member that has just died is best made again elsewhere. It
/// doubles with each call that takes longer, so that a slow coordinator can still be used.
const FIRST_PATIENCE: Duration = Duration::from_millis(750);
const LONGEST_PATIENCE: Duration = Duration::from_secs(6);

pub(crate) struct Coordinator {
    kind: Kind,
    /// One of its addresses.
    pub address: String,
    /// For reads, and for swaps.
    patience: [Duration; 2],
}

enum Kind {
    Etcd(Etcd),
    Kubernetes(Kubernetes),
}

impl Coordinator {
    /// It does not connect yet.
    pub fn new(url: &ClusterUrl, access: &CoordinatorAccess) -> Result<Self> {
        let (address, kind) = match &url.place {
            Place::Etcd { endpoints } => {
                ensure!(
                    access.cluster_token_file.is_none(),
                    "--cluster-token-file is not for etcd"
                );
                (endpoints[0].clone(), Kind::Etcd(Etcd::new(endpoints, &url.name, access.clone())))
            }
            Place::Kubernetes { namespace } => {
                ensure!(access.cluster_user.is_none(), "--cluster-user is only for etcd");
                let api = Kubernetes::new(namespace, &url.name, access.clone())?;
                (api.server.clone(), Kind::Kubernetes(api))
            }
        };
        Ok(Self { kind, address, patience: [FIRST_PATIENCE; 2] })
    }

    pub async fn read(&mut self) -> Result<Option<Record>, CoordinatorError> {
        let read = async {
            match &mut self.kind {
                Kind::Etcd(etcd) => etcd.read().await,
                Kind::Kubernetes(api) => api.read().await,
            }
        };
        let json = within(&mut self.patience[0], read).await?;
        json.map(|json| Record::decode(&json)).transpose().map_err(CoordinatorError::Refused)
    }

    /// Call this only right after a read that succeeded. False if the record has changed since.
    pub async fn swap(&mut self, record: &Record) -> Result<bool, CoordinatorError> {
        let swap = async {
            match &mut self.kind {
                Kind::Etcd(etcd) => etcd.swap(record.encode()).await,
                Kind::Kubernetes(api) => api.swap(record.encode()).await,
            }
        };
        within(&mut self.patience[1], swap).await
    }
}

async fn within<T>(
    patience: &mut Duration,
    call: impl Future<Output = Result<T, CoordinatorError>>,
) -> Result<T, CoordinatorError> {
    let (started, waited) = (std::time::Instant::now(), *patience);
    let outcome = timeout(waited, call).await;
    *patience = (2 * started.elapsed()).clamp(FIRST_PATIENCE, LONGEST_PATIENCE);
    outcome.map_err(|_| CoordinatorError::Unreachable(format!("nothing came in {waited:.1?}")))?
}
