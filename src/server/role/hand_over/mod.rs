//! Handing the cache to another server, with no gap in service. docs/nodes.md gives the steps.
//!
//! | module | job |
//! |---|---|
//! | `give`, `take` | on one machine: the old process's part, and the new one's |
//! | `move_out`, `move_in` | between machines: the same |
//! | `old_side`, `new_side` | the steps that both kinds share |
//! | `cluster` | keeping a node's place in its cluster |
//! | `offer` | the caches that there are to take over |
//! | `destination` | where the old machine is to forward, and checking that it can |
//! | `tokens` | whether the new machine has the old one's tokens |
//! | `left_over` | whether a start may ignore `--warm-from` |
//! | `control`, `unix_link`, `grpc_link`, `link` | how the two reach each other, and their messages |
//! | `second_copy` | whether a second copy fits in memory |

mod cluster;
mod control;
mod destination;
mod give;
mod grpc_link;
mod left_over;
mod link;
mod move_in;
mod move_out;
mod new_side;
mod offer;
mod old_side;
mod second_copy;
mod take;
mod tokens;
mod unix_link;

pub(super) use control::ControlSocket;
pub(crate) use destination::{own_address, own_ip_towards};
pub(crate) use give::await_successor;
pub(crate) use left_over::{check_held, check_moved_in, check_moved_out};
pub(crate) use link::proto;
pub(super) use move_in::{finish_interrupted_move, move_in};
pub(crate) use move_out::{move_out, outcome};
pub(crate) use offer::{Offered, describe_caches};
pub(super) use take::{Taken, take_over};
