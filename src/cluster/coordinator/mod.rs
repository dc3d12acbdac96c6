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

use std::sync::Arc;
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

/// Of a longer record, only the version is read until that changes. It costs a second call then.
const SHORT_RECORD: usize = 2 << 10;

pub(crate) struct Coordinator {
    kind: Kind,
    /// As it was last read, with the length of its JSON.
    last: Option<(Arc<Record>, usize)>,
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
        Ok(Self { kind, last: None, address, patience: [FIRST_PATIENCE; 2] })
    }

    pub async fn read(&mut self) -> Result<Option<Arc<Record>>, CoordinatorError> {
        let last = self.last.take();
        let read = async {
            if let Some(last) = last.clone().filter(|&(_, len)| len > SHORT_RECORD) {
                let is_unchanged = match &mut self.kind {
                    Kind::Etcd(etcd) => etcd.is_unchanged().await,
                    Kind::Kubernetes(api) => api.is_unchanged().await,
                };
                if is_unchanged {
                    return Ok(Some(last));
                }
            }
            let json = match &mut self.kind {
                Kind::Etcd(etcd) => etcd.read().await?,
                Kind::Kubernetes(api) => api.read().await?,
            };
            let Some(json) = json else { return Ok(None) };
            let record = Record::decode(&json).map_err(CoordinatorError::Refused)?;
            // Others tell by its address that nothing has changed.
            let same = last.map(|(last, _)| last).filter(|last| **last == record);
            Ok(Some((same.unwrap_or_else(|| record.into()), json.len())))
        };
        self.last = within(&mut self.patience[0], read).await?;
        Ok(self.last.as_ref().map(|(record, _)| record.clone()))
    }

    /// Call this only right after a read that succeeded. False if the record has changed since.
    pub async fn swap(&mut self, record: &Record) -> Result<bool, CoordinatorError> {
        let refuse = |fault| CoordinatorError::Refused(format!("the record would have {fault}"));
        record.check().map_err(refuse)?;
        self.last = None;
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
