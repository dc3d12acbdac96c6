//! A server's listening sockets: bound, or inherited from the server that it takes over from.

use std::io;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, ensure};

use super::listener::Listener;
use crate::input::values::Address;
use crate::server::process::Config;

pub(crate) struct Listeners {
    pub grpc: Listener,
    pub metrics: Option<Listener>,
}

impl Listeners {
    pub fn bind(config: &Config) -> Result<Self> {
        let grpc = bind(&config.listen, config)?;
        let metrics = config.metrics_listen.as_ref().map(|it| bind(it, config)).transpose()?;
        Ok(Self { grpc, metrics })
    }

    /// Takes what [`Self::share`] gave. Their files stay the other server's until [`Self::claim_files`].
    pub fn inherit(config: &Config, mut shared: impl Iterator<Item = OwnedFd>) -> Result<Self> {
        let mut next = |wanted| shared.next().map(|it| Listener::inherit(it, wanted)).transpose();
        let grpc = next(&config.listen)?.context("the old server's socket did not arrive")?;
        ensure!(
            grpc.serves(&config.listen),
            "--listen is {}, but the running server's callers use {}; give that",
            config.listen,
            grpc.address
        );
        let metrics = config.metrics_listen.as_ref().map(|wanted| {
            next(wanted)?.filter(|it| it.serves(wanted)).map_or_else(|| bind(wanted, config), Ok)
        });
        Ok(Self { grpc, metrics: metrics.transpose()? })
    }

    /// For when the other server has ended, and may have removed its Unix sockets' files.
    pub fn rebind_lost(self, config: &Config) -> Result<Self> {
        let keep =
            |it: Listener| if it.serves(&it.address) { Ok(it) } else { bind(&it.address, config) };
        Ok(Self { grpc: keep(self.grpc)?, metrics: self.metrics.map(keep).transpose()? })
    }

    pub fn share(&self) -> io::Result<Vec<OwnedFd>> {
        self.all().map(Listener::share).collect()
    }

    /// Gives Unix sockets' files this `mode`, and has them removed when the server stops.
    pub fn claim_files(&self, mode: u32) -> io::Result<()> {
        self.all().try_for_each(|listener| listener.claim_file(mode))
    }

    pub fn leave_files(&self) {
        self.all().for_each(Listener::leave_file);
    }

    fn all(&self) -> impl Iterator<Item = &Listener> {
        [&self.grpc].into_iter().chain(&self.metrics)
    }
}

fn bind(address: &Address, config: &Config) -> Result<Listener> {
    Listener::bind(address, config.access.socket_mode)
        .context(format!("cannot listen on {address}"))
}
