//! What has been seen at each place within some values. docs/formats.md gives the bytes, which
//! follow from the order of these fields and variants.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

/// An index into [`Shape::places`].
pub(super) type PlaceId = usize;
pub(super) const ROOT: PlaceId = 0;

/// A graph, since a recursive type leads back to an earlier place.
#[derive(Serialize, Deserialize)]
pub(crate) struct Shape {
    pub(super) places: Vec<Place>,
}

/// One position in a type, such as a field. An enum has a form for each variant that was seen.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Place {
    /// A bit for each [`Scalar`].
    pub scalars: u32,
    pub forms: Vec<Form>,
}

impl Place {
    #[inline]
    pub fn type_names(&self) -> impl Iterator<Item = &str> {
        self.forms.iter().filter_map(|form| form.kind.type_name())
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Form {
    pub kind: Kind,
    /// Only those that were seen: an `Option` that was always `None` has none.
    pub parts: Vec<Part>,
    /// While saving: how many fields a struct had the first time.
    #[serde(skip)]
    pub fields_shown: Option<usize>,
}

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) enum Kind {
    Option,
    Sequence,
    Map,
    Tuple {
        len: usize,
    },
    Struct {
        name: Cow<'static, str>,
    },
    Variant {
        of: Cow<'static, str>,
        index: u32,
        name: Cow<'static, str>,
    },
    /// The name of a newtype or a tuple struct, whose contents are at the same place.
    Name(Cow<'static, str>),
}

impl Kind {
    #[inline]
    pub fn type_name(&self) -> Option<&str> {
        match self {
            Self::Struct { name } | Self::Variant { of: name, .. } | Self::Name(name) => Some(name),
            _ => None,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Part {
    /// Empty unless it is a struct's field.
    pub name: Cow<'static, str>,
    pub place: PlaceId,
}

#[derive(Clone, Copy)]
pub(super) enum Scalar {
    Unit,
    Bool,
    U8,
    U16,
    U32,
    U64,
    U128,
    I8,
    I16,
    I32,
    I64,
    I128,
    F32,
    F64,
    Char,
    String,
}

impl Scalar {
    pub const NAMES: [&str; 16] = [
        "()", "bool", "u8", "u16", "u32", "u64", "u128", "i8", "i16", "i32", "i64", "i128", "f32",
        "f64", "char", "a string",
    ];

    #[inline]
    pub fn bit(self) -> u32 {
        1 << self as u32
    }
}

impl Shape {
    /// Whether every part leads to a place, which a file's checksum does not ensure.
    pub fn is_whole(&self) -> bool {
        let mut parts = self.places.iter().flat_map(|it| &it.forms).flat_map(|it| &it.parts);
        !self.places.is_empty() && parts.all(|part| part.place < self.places.len())
    }
}
