//! Messages and descriptors over a Unix socket.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use bytes::Bytes;
use prost::Message;
use rustix::io::{Errno, FdFlags, fcntl_setfd, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::link::{CHUNK_LEN, Link, gone, out_of_step, silent};

const CONTROL_LEN: usize = rustix::cmsg_space!(ScmRights(8));

pub(super) struct UnixLink {
    socket: UnixStream,
    /// They go with the next message.
    pub to_send: Vec<OwnedFd>,
    /// They came with the last one.
    pub received: Vec<OwnedFd>,
    _watcher: AbortOnDropHandle<()>,
}

impl UnixLink {
    /// It breaks when `shutdown` is cancelled.
    pub fn new(socket: UnixStream, shutdown: CancellationToken) -> io::Result<Self> {
        socket.set_nonblocking(false)?;
        let watched = socket.try_clone()?;
        let watcher = AbortOnDropHandle::new(tokio::spawn(async move {
            shutdown.cancelled().await;
            let _ = watched.shutdown(Shutdown::Both);
        }));
        Ok(Self { socket, to_send: Vec::new(), received: Vec::new(), _watcher: watcher })
    }

    /// What the peer has sent can still be read, and its later sends fail. So both sides agree on
    /// which messages arrived.
    pub fn refuse_more(&self) {
        let _ = self.socket.shutdown(Shutdown::Read);
    }

    fn write(&mut self, mut bytes: &[u8], deadline: Instant) -> io::Result<()> {
        let descriptors = std::mem::take(&mut self.to_send);
        let descriptors: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); CONTROL_LEN];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() {
            control.push(SendAncillaryMessage::ScmRights(&descriptors));
        }
        while !bytes.is_empty() {
            // A send that times out halfway succeeds, so each gets only the time that is left.
            let left = deadline.checked_duration_since(Instant::now()).filter(|it| !it.is_zero());
            self.socket.set_write_timeout(Some(left.ok_or(io::ErrorKind::TimedOut)?))?;
            match sendmsg(&self.socket, &[IoSlice::new(bytes)], &mut control, SendFlags::empty()) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(Errno::INTR) => continue,
                Err(errno) => return Err(errno.into()),
            }
            control.clear();
        }
        Ok(())
    }

    fn read(&mut self) -> io::Result<Bytes> {
        let (mut prefix, mut space) = ([0; 4], [MaybeUninit::uninit(); CONTROL_LEN]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let data = &mut [IoSliceMut::new(&mut prefix)];
        let got = retry_on_intr(|| recvmsg(&self.socket, data, &mut control, RecvFlags::empty()))?;
        self.received.clear();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                self.received.extend(descriptors);
            }
        }
        self.received.iter().try_for_each(|received| fcntl_setfd(received, FdFlags::CLOEXEC))?;
        self.socket.read_exact(&mut prefix[got.bytes..])?;
        let len = Some(u32::from_le_bytes(prefix) as usize).filter(|&len| len <= 2 * CHUNK_LEN);
        let mut bytes = vec![0; len.ok_or_else(out_of_step)?];
        self.socket.read_exact(&mut bytes).map(|()| bytes.into())
    }
}

impl<Sent: Message, Received: Message + Default> Link<Sent, Received> for UnixLink {
    fn send(&mut self, message: Sent, patience: Duration) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(4 + message.encoded_len());
        bytes.extend((message.encoded_len() as u32).to_le_bytes());
        message.encode(&mut bytes)?;
        self.write(&bytes, Instant::now() + patience).map_err(|error| explain(error, patience))
    }

    fn receive(&mut self, patience: Duration) -> io::Result<Received> {
        // Some systems refuse this once the peer has gone, though its messages can still be read.
        let _ = self.socket.set_read_timeout(Some(patience));
        let bytes = self.read().map_err(|error| explain(error, patience))?;
        Received::decode(bytes).map_err(|_| out_of_step())
    }
}

/// The watcher's copy of the socket would keep it open a little longer.
impl Drop for UnixLink {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

fn explain(error: io::Error, patience: Duration) -> io::Error {
    use io::ErrorKind::*;
    match error.kind() {
        WouldBlock | TimedOut => silent(patience),
        UnexpectedEof | BrokenPipe | ConnectionReset => gone(),
        _ => error,
    }
}
