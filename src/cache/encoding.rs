//! The encodings of saved keys and values, by name.

/// How a cache's keys and values are written when it is saved. A file names its own encoding, so
/// loading needs no setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Encoding {
    /// Compact and fast. The file also records the shape of the types, which loading checks.
    ///
    /// It cannot load types that are told apart by their contents: `serde_json::Value`, and those with
    /// serde's `tag`, `untagged`, `flatten` or `skip_serializing_if`.
    #[default]
    Bincode,
    /// Self-describing, so it suits those types too. It is larger, since each struct names its fields.
    ///
    /// Changed types are read by serde's own rules, as from JSON: a field that is gone is ignored,
    /// and a number is converted to its new type.
    ///
    /// `Some(None)`, `Some(())` and `Some(Value::Null)` would load as `None`, so saving them fails.
    MessagePack,
}
