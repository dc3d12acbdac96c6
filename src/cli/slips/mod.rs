//! Catching slips: `parse` those in the line, with `hints` for what was meant, and `variables` those
//! in the environment.

mod hints;
pub(crate) mod parse;
pub(crate) mod variables;
