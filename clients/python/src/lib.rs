//! `warmcache._native`: the Rust client, for the Python classes beside it.
//!
//! Each method returns a [`call::Call`], which a thread waits for or an event loop polls. Whichever
//! thread moves the bytes does so without the GIL, so it cannot hold up an exit.
//!
//! | module | job |
//! |---|---|
//! | `connection`, `fill`, `watch` | the methods of a client, of a load and of a watch |
//! | `call`, `doorbell` | waiting for one on a thread; waking an event loop |
//! | `answer`, `report` | results, errors and what the hook is told, as Python takes them |
//! | `arguments` | values and times, as Python gives them |
//! | `runtime` | which thread moves the bytes |
//! | `process` | keeping a forked child away from its parent's connections |

mod answer;
mod arguments;
mod call;
mod connection;
mod doorbell;
mod fill;
mod process;
mod report;
mod runtime;
mod watch;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        arguments::{as_bytes, as_tags},
        call::Call,
        connection::{Connection, slot},
        doorbell::Doorbell,
        fill::Fill,
        watch::Watch,
    };

    #[pymodule_export]
    const DEFAULT_SLOTS: u32 = warmcache::client::DEFAULT_SLOTS.get();
}
