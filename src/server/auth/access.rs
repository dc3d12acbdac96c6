//! Who is let in, which can change while the server runs.

use std::sync::Arc;

use anyhow::{Result, ensure};
use arc_swap::ArcSwap;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tracing::{error, info};

use super::credentials::{AccessLevel, Credentials};
use crate::input::values::Address;
use crate::server::process::{Access, Config};

pub(crate) fn refuse_accidental_exposure(config: &Config) -> Result<()> {
    let access = &config.access;
    let is_local = match &config.listen {
        Address::Tcp(address) => address.ip().to_canonical().is_loopback(),
        Address::Unix(_) => true,
    };
    let guarded = [&access.token_file, &access.admin_token_file, &access.tls_client_ca];
    ensure!(
        is_local || guarded.iter().any(|file| file.is_some()) || access.allow_unauthenticated,
        "refusing to listen on {}, where anyone who can connect could read and change the cache: \
         give --token-file, --admin-token-file or --tls-client-ca, or else --allow-unauthenticated",
        config.listen
    );
    Ok(())
}

pub(crate) struct AccessControl {
    files: Access,
    /// Read by every request, and replaced by a reload.
    credentials: ArcSwap<Credentials>,
    last_drain: CancellationToken,
    /// A child of `last_drain`, also cancelled and replaced when a token or a CA is revoked.
    drain: Mutex<CancellationToken>,
    reloading: Mutex<()>,
}

impl AccessControl {
    pub fn load(files: &Access) -> Result<Self> {
        let last_drain = CancellationToken::new();
        Ok(Self {
            credentials: ArcSwap::from_pointee(Credentials::load(files)?),
            files: files.clone(),
            drain: Mutex::new(last_drain.child_token()),
            last_drain,
            reloading: Mutex::new(()),
        })
    }

    pub fn tls(&self) -> Option<TlsAcceptor> {
        self.credentials.load().tls.clone()
    }

    #[inline]
    pub fn authorize(&self, level: AccessLevel, headers: &HeaderMap) -> Result<(), Status> {
        self.credentials.load().authorize(level, headers)
    }

    /// Each token with what it opens, or no token if none is needed.
    pub fn ways_in(&self) -> Vec<(AccessLevel, Option<String>)> {
        self.credentials.load().ways_in()
    }

    /// Is cancelled when connections and streams that are opened now must drain. Each has its own,
    /// so that they do not contend for one lock each time that they wait.
    pub fn drain_signal(&self) -> CancellationToken {
        self.drain.lock().child_token()
    }

    /// For the end of the process: every connection must drain, now and from now on.
    pub fn drain_all(&self) {
        self.last_drain.cancel();
    }

    /// Reads files, so it blocks.
    pub fn reload(&self) {
        let _one_at_a_time = self.reloading.lock();
        match Credentials::load(&self.files) {
            Ok(new) => {
                let revokes = new.revokes_any_of(&self.credentials.load());
                self.credentials.store(Arc::new(new));
                if revokes {
                    std::mem::replace(&mut *self.drain.lock(), self.last_drain.child_token())
                        .cancel();
                }
                info!("reloaded the tokens and certificates");
            }
            Err(error) => {
                error!("reload failed; keeping the old tokens and certificates: {error:#}")
            }
        }
    }
}
