//! Waking an event loop from the runtime's thread, without the GIL.

use std::io::{Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};

use pyo3::prelude::*;

use crate::process::lock;

/// Its descriptor is readable when some calls should be polled again.
#[pyclass(frozen)]
pub struct Doorbell(Arc<Shared>);

struct Shared {
    /// The runtime's thread locks this without the GIL, so a forked child makes a new doorbell.
    woken: Mutex<Vec<u64>>,
    reader: UnixStream,
    writer: UnixStream,
}

struct Ring {
    shared: Arc<Shared>,
    ticket: u64,
}

#[pymethods]
impl Doorbell {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        Ok(Self(Arc::new(Shared { woken: Mutex::default(), reader, writer })))
    }

    fn fileno(&self) -> RawFd {
        self.0.reader.as_raw_fd()
    }

    /// The tickets of the calls that have been woken.
    fn take(&self) -> Vec<u64> {
        // First, so that a ring for a later ticket is not swallowed.
        let _ = (&self.0.reader).read(&mut [0; 64]);
        std::mem::take(&mut lock(&self.0.woken))
    }
}

impl Doorbell {
    pub fn waker(&self, ticket: u64) -> Waker {
        Arc::new(Ring { shared: self.0.clone(), ticket }).into()
    }
}

impl Wake for Ring {
    fn wake(self: Arc<Self>) {
        let mut woken = lock(&self.shared.woken);
        woken.push(self.ticket);
        let is_first = woken.len() == 1;
        drop(woken);
        if is_first {
            // It fails only when the socket is full, and so readable.
            let _ = (&self.shared.writer).write(&[0]);
        }
    }
}
