//! A listening socket: TCP, or a Unix socket with its file.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixSocket, UnixStream};
use tokio::time::sleep;

use super::load::Buffers;
use super::tcp::Resetting;
use super::warnings::Warning;
use crate::input::values::Address;
use crate::rpc::transport::Transport;

/// The kernel lowers this to its own limit.
const BACKLOG: u32 = 4096;
/// When descriptors run out, the listener stays ready and retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Listener {
    socket: Socket,
    /// With the port that was chosen, if 0 was asked for.
    pub address: Address,
    cannot_accept: Warning,
}

enum Socket {
    Tcp(TcpListener),
    Unix { file: SocketFile, listener: UnixListener },
}

/// A connection that belongs to no runtime yet.
pub(crate) enum Accepted {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

impl Listener {
    /// `mode` is for a Unix socket's file.
    pub fn bind(address: &Address, mode: u32) -> io::Result<Self> {
        let (socket, address) = match address {
            Address::Tcp(address) => {
                let socket =
                    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                socket.set_reuseaddr(true)?;
                socket.bind(*address)?;
                let address = Address::Tcp(socket.local_addr()?);
                (Socket::Tcp(socket.listen(BACKLOG)?), address)
            }
            Address::Unix(path) => (bind_unix(path, mode)?, address.clone()),
        };
        Ok(Self::new(socket, address))
    }

    fn new(socket: Socket, address: Address) -> Self {
        Self { socket, address, cannot_accept: Warning::new("cannot accept connections for now") }
    }

    /// Takes what [`Self::share`] gave another process. `wanted` is how this one names the address.
    pub fn inherit(shared: OwnedFd, wanted: &Address) -> io::Result<Self> {
        let socket = socket2::Socket::from(shared);
        let bound = socket.local_addr()?;
        if let Some(address) = bound.as_socket() {
            let socket = Socket::Tcp(TcpListener::from_std(socket.into())?);
            return Ok(Self::new(socket, Address::Tcp(address)));
        }
        // A relative path depends on the old process's working directory, so compare file names.
        let bound = bound.as_pathname().unwrap_or(Path::new(""));
        let is_same = |path: &Path| match bound.is_absolute() {
            true => file_id(path).is_ok_and(|id| Some(id) == file_id(bound).ok()),
            false => path.file_name() == bound.file_name() && file_id(path).is_ok(),
        };
        let path = match wanted {
            Address::Unix(path) if is_same(path) => path,
            _ => bound,
        };
        let file = SocketFile { path: path.into(), id: file_id(path).ok(), is_ours: false.into() };
        let listener = UnixListener::from_std(OwnedFd::from(socket).into())?;
        Ok(Self::new(Socket::Unix { file, listener }, Address::Unix(path.into())))
    }

    /// Whether binding `wanted` would have given this. Port 0 stands for any.
    pub fn serves(&self, wanted: &Address) -> bool {
        match (&self.address, wanted) {
            (Address::Tcp(own), Address::Tcp(wanted)) => {
                own.ip() == wanted.ip() && [0, own.port()].contains(&wanted.port())
            }
            (Address::Unix(own), Address::Unix(wanted)) => own == wanted && own.exists(),
            _ => false,
        }
    }

    /// A descriptor through which another process accepts from the same queue.
    pub fn share(&self) -> io::Result<OwnedFd> {
        match &self.socket {
            Socket::Tcp(listener) => listener.as_fd().try_clone_to_owned(),
            Socket::Unix { listener, .. } => listener.as_fd().try_clone_to_owned(),
        }
    }

    pub fn claim_file(&self, mode: u32) -> io::Result<()> {
        let Socket::Unix { file, .. } = &self.socket else { return Ok(()) };
        file.is_ours.store(true, Relaxed);
        fs::set_permissions(&file.path, Permissions::from_mode(mode))
    }

    /// Leaves the socket's file in place at exit, since another process now serves on it.
    pub fn leave_file(&self) {
        if let Socket::Unix { file, .. } = &self.socket {
            file.is_ours.store(false, Relaxed);
        }
    }

    /// Retries after any error.
    pub async fn accept(&self) -> Accepted {
        loop {
            let accepted = match &self.socket {
                Socket::Tcp(listener) => {
                    listener.accept().await.and_then(|it| it.0.into_std()).map(Accepted::Tcp)
                }
                Socket::Unix { listener, .. } => {
                    listener.accept().await.and_then(|it| it.0.into_std()).map(Accepted::Unix)
                }
            };
            match accepted {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.cannot_accept.log("unknown", &error.to_string());
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl Accepted {
    pub fn peer(&self) -> String {
        match self {
            Self::Tcp(socket) => socket.peer_addr().map_or("unknown".into(), |it| it.to_string()),
            Self::Unix(_) => "unix".into(),
        }
    }

    /// Joins it to the present runtime.
    pub fn into_transport(self, buffers: Buffers) -> io::Result<Box<dyn Transport>> {
        Ok(match self {
            Self::Tcp(socket) => {
                // Without this, a small reply waits 40 ms for the client's delayed acknowledgement.
                socket.set_nodelay(true)?;
                #[cfg(target_os = "linux")]
                socket2::SockRef::from(&socket).set_tcp_notsent_lowat(buffers.unsent)?;
                let socket = TcpStream::from_std(socket)?;
                if buffers.is_limited() {
                    Box::new(Resetting::new(socket))
                } else {
                    Box::new(socket)
                }
            }
            Self::Unix(socket) => {
                if buffers.is_limited() {
                    socket2::SockRef::from(&socket)
                        .set_send_buffer_size(buffers.unsent as usize)?;
                }
                Box::new(UnixStream::from_std(socket)?)
            }
        })
    }
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<Socket> {
    remove_stale_socket(path)?;
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    let file = SocketFile { path: path.into(), id: Some(file_id(path)?), is_ours: true.into() };
    // Nobody can connect before `listen`, so it is safe to set the mode after `bind`.
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    Ok(Socket::Unix { file, listener: socket.listen(BACKLOG)? })
}

/// A server that was killed leaves its socket behind. Anything else at the path is not ours.
fn remove_stale_socket(path: &Path) -> io::Result<()> {
    let Ok(metadata) = path.symlink_metadata() else { return Ok(()) };
    if !metadata.file_type().is_socket() {
        return Err(io::Error::other("that path exists, and is not a socket"));
    }
    match std::os::unix::net::UnixStream::connect(path) {
        Ok(_) => Err(io::Error::other("another program is listening there")),
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) => Err(error),
    }
}

/// Removes the file when dropped, unless another has taken its path.
struct SocketFile {
    path: PathBuf,
    id: Option<(u64, u64)>,
    is_ours: AtomicBool,
}

fn file_id(path: &Path) -> io::Result<(u64, u64)> {
    path.symlink_metadata().map(|metadata| (metadata.dev(), metadata.ino()))
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if *self.is_ours.get_mut() && file_id(&self.path).is_ok_and(|id| Some(id) == self.id) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
