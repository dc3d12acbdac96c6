//! The messages and stubs that build.rs generates from proto/.
#![allow(clippy::all, dead_code, missing_docs)]

tonic::include_proto!("warmcache.v1");
