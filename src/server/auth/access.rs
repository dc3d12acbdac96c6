//! Who is let in, which can change while the server runs.

use std::io;
use std::sync::{Arc, Weak};

use anyhow::{Result, ensure};
use arc_swap::ArcSwap;
use http::HeaderMap;
use parking_lot::Mutex;
use tonic::Status;
use tracing::{error, info};

use super::credentials::Credentials;
use super::grant::{AccessLevel, Grant, Right, Rights};
use crate::input::values::Address;
use crate::rpc::certificates::Certificates;
use crate::rpc::transport::Transport;
use crate::server::process::{Access, Config};

pub(crate) fn refuse_accidental_exposure(config: &Config) -> Result<()> {
    let access = &config.access;
    let is_local = match &config.listen {
        Address::Tcp(address) => address.ip().to_canonical().is_loopback(),
        Address::Unix(_) => true,
    };
    ensure!(
        is_local
            || access.has_tokens()
            || access.tls_client_ca.is_some()
            || access.allow_unauthenticated,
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
    /// The chains that the open connections showed. A reload holds this while it takes effect.
    clients: Mutex<Vec<(Certificates, Weak<Rights>)>>,
    reloading: Mutex<()>,
}

impl AccessControl {
    pub fn load(files: &Access) -> Result<Self> {
        let (credentials, (clients, reloading)) = (Credentials::load(files)?, Default::default());
        let credentials = ArcSwap::from_pointee(credentials);
        Ok(Self { files: files.clone(), credentials, clients, reloading })
    }

    pub fn has_tls(&self) -> bool {
        self.credentials.load().tls.is_some()
    }

    /// Sets TLS up, if it is on. There is a grant if the client had to show a certificate.
    pub async fn secure(
        &self,
        transport: Box<dyn Transport>,
    ) -> io::Result<(Box<dyn Transport>, Option<Grant>)> {
        let before = self.credentials.load_full();
        let Some(tls) = &before.tls else { return Ok((transport, None)) };
        let (transport, chain) = tls.accept(transport).await?;
        let Some(chain) = chain else { return Ok((transport, None)) };
        let (mut clients, now) = (self.clients.lock(), self.credentials.load());
        let rights = Rights::new(vec![Right::Cache]);
        // A reload may have come during the handshake.
        if now.drops_a_ca_of(&before) {
            check_again(&now, &chain, &rights);
        }
        if clients.len() == clients.capacity() {
            clients.retain(|(_, rights)| rights.strong_count() > 0);
        }
        clients.push((chain, Arc::downgrade(&rights)));
        Ok((transport, Some(Grant { rights, version: 0, needed: AccessLevel::Cache, cache: None })))
    }

    /// `None` if no token is needed.
    #[inline]
    pub fn authorize(
        &self,
        level: AccessLevel,
        cache: Option<&[u8]>,
        headers: &HeaderMap,
    ) -> Result<Option<Grant>, Status> {
        self.credentials.load().authorize(level, cache, headers)
    }

    /// Each token with what it opens, or no token if none is needed.
    pub fn ways_in(&self) -> Vec<(Right, Option<String>)> {
        self.credentials.load().ways_in()
    }

    pub fn admin_tokens(&self) -> Vec<String> {
        let ways_in = self.ways_in().into_iter();
        ways_in.filter_map(|(right, token)| token.filter(|_| right == Right::Admin)).collect()
    }

    /// Reads files, so it blocks. Every grant that the new files do not give has ended by the time
    /// that it is logged.
    pub fn reload(&self) {
        let _one_at_a_time = self.reloading.lock();
        let mut new = match Credentials::load(&self.files) {
            Ok(new) => new,
            Err(error) => {
                return error!("reload failed; keeping the old tokens and certificates: {error:#}");
            }
        };
        let (clients, old) = (self.clients.lock(), self.credentials.load_full());
        new.succeed(&old);
        let new = Arc::new(new);
        self.credentials.store(new.clone());
        let open = clients.iter().filter(|_| new.drops_a_ca_of(&old));
        let open: Vec<_> = open.filter_map(|it| Some((it.0.clone(), it.1.upgrade()?))).collect();
        // Checking thousands of signatures must not hold up the threads that accept connections.
        drop(clients);
        open.iter().for_each(|(chain, rights)| check_again(&new, chain, rights));
        info!("reloaded the tokens and certificates");
    }
}

fn check_again(credentials: &Credentials, chain: &Certificates, rights: &Rights) {
    if !credentials.tls.as_ref().is_some_and(|tls| tls.trusts(chain)) {
        rights.set(&[]);
    }
}
