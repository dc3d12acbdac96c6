//! `warmcache._native`: the Rust client, for the Python classes beside it.
//!
//! Each method returns a [`call::Call`], which a thread waits for or an event loop polls. One thread
//! in each process moves the bytes. It never takes the GIL, so it cannot hold up an exit.
//!
//! | module | job |
//! |---|---|
//! | `connection` | the methods of a client, a fill and a watch |
//! | `call`, `doorbell` | waiting for one on a thread; waking an event loop |
//! | `answer` | results and errors, as Python takes them |
//! | `arguments` | values and times, as Python gives them |
//! | `process` | the runtime, and keeping a forked child away from its parent's |

mod answer;
mod arguments;
mod call;
mod connection;
mod doorbell;
mod process;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        arguments::as_bytes,
        call::Call,
        connection::{Connection, Fill, Watch, slot},
        doorbell::Doorbell,
    };

    #[pymodule_export]
    const DEFAULT_SLOTS: u32 = warmcache::client::DEFAULT_SLOTS.get();
}
