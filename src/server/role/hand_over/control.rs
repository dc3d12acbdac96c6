//! The socket at which a new process asks to take over. It is an abstract one, named after the data
//! directory: a file there would need disk space and a short path, and trips programs that copy it.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use tokio::net::unix::UCred;
use tracing::warn;

pub(crate) struct ControlSocket {
    directory: PathBuf,
    /// `None` if it could not be made.
    listener: Option<tokio::net::UnixListener>,
    name: String,
}

impl ControlSocket {
    /// For a server with no directory, which nothing can take over.
    pub fn none() -> Self {
        Self { directory: PathBuf::new(), listener: None, name: String::new() }
    }

    /// The caller holds the directory. A server can do without the socket, so a failure is logged.
    pub fn bind(directory: &Path) -> Self {
        let mut control = Self { directory: directory.into(), ..Self::none() };
        match control.mend() {
            Err(error) if error.kind() != io::ErrorKind::Unsupported => {
                warn!(%error, "cannot listen for a take-over; trying again every second");
            }
            _ => {}
        }
        control
    }

    /// Takes what [`Self::share`] gave another process.
    pub(super) fn inherit(directory: &Path, shared: OwnedFd) -> io::Result<Self> {
        let listener = Some(tokio::net::UnixListener::from_std(shared.into())?);
        Ok(Self { directory: directory.into(), listener, name: name_for(directory)? })
    }

    pub(super) fn share(&self) -> io::Result<OwnedFd> {
        self.listener.as_ref().ok_or(io::ErrorKind::NotConnected)?.as_fd().try_clone_to_owned()
    }

    /// Follows the directory if it has been made anew. The caller holds that.
    pub(super) fn mend(&mut self) -> io::Result<()> {
        let name = name_for(&self.directory)?;
        if name != self.name {
            let listener = UnixListener::bind_addr(&address(&name)?)?;
            listener.set_nonblocking(true)?;
            (self.listener, self.name) =
                (Some(tokio::net::UnixListener::from_std(listener)?), name);
        }
        Ok(())
    }

    pub(super) async fn accept(&self) -> io::Result<(UnixStream, UCred)> {
        let Some(listener) = &self.listener else { return std::future::pending().await };
        let (socket, _) = listener.accept().await?;
        let peer = socket.peer_cred()?;
        Ok((socket.into_std()?, peer))
    }

    /// Anyone can connect, but only root, this server's user and the directory's owner are let in.
    pub(super) fn admits(&self, peer: &UCred) -> bool {
        let owner = self.directory.metadata().map(|directory| directory.uid());
        [0, geteuid().as_raw()].into_iter().chain(owner).any(|user| user == peer.uid())
    }
}

/// Whoever answers proves to be the server by handing over the directory's lock.
pub(super) fn connect(directory: &Path) -> io::Result<UnixStream> {
    UnixStream::connect_addr(&address(&name_for(directory)?)?)
}

/// Later releases must keep this name.
fn name_for(directory: &Path) -> io::Result<String> {
    directory
        .metadata()
        .map(|directory| format!("warmcache/{}/{}", directory.dev(), directory.ino()))
}

#[cfg(target_os = "linux")]
fn address(name: &str) -> io::Result<SocketAddr> {
    use std::os::linux::net::SocketAddrExt;
    SocketAddr::from_abstract_name(name)
}

#[cfg(not(target_os = "linux"))]
fn address(_: &str) -> io::Result<SocketAddr> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "a take-over on one machine needs Linux"))
}
