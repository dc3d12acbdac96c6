//! The shape of saved keys and values: what serde showed of their types. bincode's bytes say nothing
//! of that, so without it a changed type would be read as other values.
//!
//! | module | job |
//! |---|---|
//! | `forms` | [`Shape`] itself, as a block holds it |
//! | `record`, `notes` | noting it while values are saved |
//! | `check` | comparing it with what a type asks for while values are loaded |
//! | `by_name` | giving a type its fields and variants by name, wherever they now stand |
//! | `cursor` | a position in it, and the words for a difference |

mod by_name;
mod check;
mod cursor;
mod forms;
mod notes;
mod record;

pub(super) use check::Checked;
pub(super) use cursor::NEEDS_MESSAGE_PACK;
pub(super) use forms::Shape;
pub(super) use notes::Notes;
pub(super) use record::Recorded;
