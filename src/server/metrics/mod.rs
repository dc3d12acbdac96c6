//! Prometheus metrics.

mod calls;
mod http;
mod scrape;

pub(super) use self::http::{MAX_SCRAPERS, serve};
pub(super) use calls::RpcMetrics;
pub(super) use scrape::{ClusterFigures, Sources, render};
