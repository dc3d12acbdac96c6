//! AdminService's methods, by kind.

/// The one method whose request is a stream.
pub(super) const STREAMED_METHOD: &str = "ImportSnapshot";

pub(crate) const METHODS: [&str; 16] = [
    "GetStats",
    "SetMaxCapacity",
    "Clear",
    "ListKeys",
    "ListEntries",
    "SaveSnapshot",
    "ListSnapshots",
    "RestoreSnapshot",
    "ExportSnapshot",
    STREAMED_METHOD,
    "GetSizingAdvice",
    "GetHotKeys",
    "GetUsage",
    "CreateCache",
    "DeleteCache",
    "ListCaches",
];

/// Those that a cache's own token opens.
pub(crate) const FOR_OWNERS: [&str; 7] =
    ["GetStats", "Clear", "ListKeys", "ListEntries", "GetSizingAdvice", "GetHotKeys", "GetUsage"];
/// Those that ignore the header which names a cache.
pub(crate) const ABOUT_ALL_CACHES: [&str; 3] = ["CreateCache", "DeleteCache", "ListCaches"];

pub(super) const WRITES: [&str; 6] =
    ["SetMaxCapacity", "Clear", "SaveSnapshot", "RestoreSnapshot", "CreateCache", "DeleteCache"];
