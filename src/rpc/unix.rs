//! Reaching a server on a Unix socket.

use std::io;
use std::path::PathBuf;

#[cfg(not(unix))]
use tokio::net::TcpStream as Socket;
#[cfg(unix)]
use tokio::net::UnixStream as Socket;

/// The path in `unix:PATH` or `unix:///PATH`, as gRPC writes them. `None` for any other address.
pub(crate) fn unix_path(address: &str) -> Result<Option<PathBuf>, String> {
    // `unix:50051` means port 50051 on a host named "unix".
    let path = address.strip_prefix("unix:").filter(|rest| rest.parse::<u16>().is_err());
    match path.map(|path| path.strip_prefix("//").unwrap_or(path)) {
        Some("") => Err("expected a path after unix:, such as unix:/run/warmcache.sock".into()),
        path => Ok(path.map(PathBuf::from)),
    }
}

#[cfg(unix)]
pub(super) async fn connect(path: PathBuf) -> io::Result<Socket> {
    Socket::connect(path).await
}

#[cfg(not(unix))]
pub(super) async fn connect(_: PathBuf) -> io::Result<Socket> {
    Err(io::Error::other("this system has no Unix sockets"))
}
