//! The gRPC services. They translate, and delegate to the store.
//!
//! | module | job |
//! |---|---|
//! | `router` | from a request's path to its service |
//! | `cache`, `admin` | CacheService and AdminService |
//! | `requests`, `replies` | checking requests and making operations; from outcomes to replies |

mod admin;
mod cache;
mod replies;
mod requests;
mod router;

pub(super) use router::{ADMIN_SERVICE, CACHE_SERVICE, Router};
