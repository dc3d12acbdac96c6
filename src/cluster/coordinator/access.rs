//! The flags that let a node in at its coordinator, and why a call there can fail.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::input::read_pem;
use crate::rpc::connect::Credentials;

/// The files are read again for each new connection, so they can be replaced while the node runs.
#[derive(Args, Clone, Debug)]
pub(crate) struct CoordinatorAccess {
    /// Use TLS to the coordinator, trusting these PEM certificates [default for Kubernetes: the service account's]
    #[arg(long, env = "WARMCACHE_CLUSTER_CA", value_name = "FILE", requires = "cluster")]
    pub cluster_ca: Option<PathBuf>,

    /// Show the coordinator this PEM certificate
    #[arg(long, env = "WARMCACHE_CLUSTER_CERT", value_name = "FILE", requires_all = ["cluster", "cluster_key"])]
    pub cluster_cert: Option<PathBuf>,

    /// The PEM private key of --cluster-cert
    #[arg(long, env = "WARMCACHE_CLUSTER_KEY", value_name = "FILE", requires = "cluster_cert")]
    pub cluster_key: Option<PathBuf>,

    /// The user in etcd
    #[arg(long, env = "WARMCACHE_CLUSTER_USER", value_name = "NAME", requires_all = ["cluster", "cluster_password_file"])]
    pub cluster_user: Option<String>,

    /// That user's password
    #[arg(
        long,
        env = "WARMCACHE_CLUSTER_PASSWORD_FILE",
        value_name = "FILE",
        requires = "cluster_user"
    )]
    pub cluster_password_file: Option<PathBuf>,

    /// The token for Kubernetes [default: the service account's]
    #[arg(long, env = "WARMCACHE_CLUSTER_TOKEN_FILE", value_name = "FILE", requires = "cluster")]
    pub cluster_token_file: Option<PathBuf>,
}

impl CoordinatorAccess {
    pub(super) fn tls(&self) -> Result<Credentials> {
        let pem = |path: &Option<PathBuf>| path.as_deref().map(read_pem).transpose();
        let (ca, identity) =
            (pem(&self.cluster_ca)?, pem(&self.cluster_cert)?.zip(pem(&self.cluster_key)?));
        Ok(Credentials { ca, identity, ..Credentials::default() })
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum CoordinatorError {
    /// A swap may have landed even so, or may yet.
    #[error("the coordinator does not answer: {0}")]
    Unreachable(String),
    /// Trying again will not help until somebody changes something.
    #[error("the coordinator cannot be used: {0}")]
    Refused(String),
}

impl CoordinatorError {
    pub(super) fn refused(cause: impl std::fmt::Display) -> Self {
        Self::Refused(format!("{cause:#}"))
    }
}
