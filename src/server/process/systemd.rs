//! Telling systemd how the service stands, as sd_notify(3) describes. The sd-notify crate cannot
//! reach an abstract socket, which systemd gives in some containers.

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use tracing::warn;

/// This process serves, and is the main one.
pub(crate) fn ready() {
    notify(&format!("MAINPID={}\nREADY=1\n", std::process::id()));
}

/// The old process says this after a take-over, so that systemd does not take its exit for a stop.
pub(crate) fn main_process_is(pid: i32) {
    notify(&format!("MAINPID={pid}\n"));
}

pub(crate) fn stopping() {
    notify("STOPPING=1\n");
}

fn notify(message: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    let send = || {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(message.as_bytes(), &address(&name)?)
    };
    if let Err(error) = send() {
        warn!(%error, socket = ?name, "cannot notify systemd at NOTIFY_SOCKET");
    }
}

fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
