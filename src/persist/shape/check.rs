//! A deserializer round bincode's, which checks each thing that a type asks for against the shape.

use std::fmt;

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor,
};

use super::by_name::{Name, NamedFields, Names};
use super::cursor::{Cursor, NEEDS_MESSAGE_PACK};
use super::forms::{Form, Kind, Scalar, Shape};

/// A deserializer, or a seed that will be given one, and where in the shape its value is.
pub(crate) struct Checked<'s, T> {
    inner: T,
    at: Cursor<'s>,
}

impl<'s, T> Checked<'s, T> {
    pub fn new(inner: T, shape: &'s Shape) -> Self {
        Self { inner, at: Cursor::root(shape) }
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Checked<'_, S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, inner: D) -> Result<S::Value, D::Error> {
        self.inner.deserialize(Checked { inner, at: self.at })
    }
}

macro_rules! scalars {
    ($($method:ident $scalar:ident),*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
            self.at.expect_scalar(Scalar::$scalar)?;
            self.inner.$method(visitor)
        }
    )*};
}

macro_rules! containers {
    ($($method:ident $kind:ident),*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
            self.inner.$method(Contents::new(visitor, self.at, self.at.expect(&Kind::$kind)?))
        }
    )*};
}

macro_rules! bytes {
    ($($method:ident),*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
            self.at.expect_bytes()?;
            self.inner.$method(visitor)
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Checked<'_, D> {
    type Error = D::Error;

    scalars!(deserialize_unit Unit, deserialize_bool Bool, deserialize_char Char);
    scalars!(deserialize_u8 U8, deserialize_u16 U16, deserialize_u32 U32, deserialize_u64 U64);
    scalars!(deserialize_i8 I8, deserialize_i16 I16, deserialize_i32 I32, deserialize_i64 I64);
    scalars!(deserialize_u128 U128, deserialize_i128 I128, deserialize_f32 F32, deserialize_f64 F64);
    scalars!(deserialize_str String, deserialize_string String);
    containers!(deserialize_option Option, deserialize_seq Sequence, deserialize_map Map);
    bytes!(deserialize_bytes, deserialize_byte_buf);
    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, D::Error> {
        Err(self.at.error(NEEDS_MESSAGE_PACK))
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.at.expect_not_moved(name)?;
        visitor.visit_newtype_struct(self)
    }

    #[inline]
    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.inner.deserialize_tuple(
            len,
            Contents::new(visitor, self.at, self.at.expect(&Kind::Tuple { len })?),
        )
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        self.at.expect_not_moved(name)?;
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let form = self.at.expect_struct(name)?;
        self.inner.deserialize_tuple(
            form.parts.len(),
            Contents { fields, ..Contents::new(visitor, self.at, form) },
        )
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        let is_variant = |kind: &Kind| matches!(kind, Kind::Variant { .. });
        self.at.find(is_variant).ok_or_else(|| self.at.differs("an enum"))?;
        self.at.expect_not_moved(name)?;
        self.inner.deserialize_enum(
            name,
            variants,
            Enum { inner: visitor, at: self.at, name, variants },
        )
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// A visitor of an `Option`, a sequence, a map, a tuple or a struct.
struct Contents<'s, V> {
    visitor: V,
    at: Cursor<'s>,
    form: &'s Form,
    /// The fields that a struct has now, which may differ from the saved ones.
    fields: Names,
}

impl<'s, V> Contents<'s, V> {
    #[inline]
    fn new(visitor: V, at: Cursor<'s>, form: &'s Form) -> Self {
        Self { visitor, at, form, fields: &[] }
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Contents<'_, V> {
    type Value = V::Value;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.visitor.expecting(formatter)
    }

    fn visit_none<E: Error>(self) -> Result<V::Value, E> {
        self.visitor.visit_none()
    }

    fn visit_some<D: Deserializer<'de>>(self, inner: D) -> Result<V::Value, D::Error> {
        self.visitor.visit_some(Checked { inner, at: self.at.part(self.form, 0)? })
    }

    #[inline]
    fn visit_seq<A: SeqAccess<'de>>(self, inner: A) -> Result<V::Value, A::Error> {
        let Self { visitor, at, form, fields } = self;
        let step = usize::from(!matches!(form.kind, Kind::Sequence));
        let mut parts = Parts { inner, at, form, next: 0, step };
        let saved = form.parts.iter().map(|part| &*part.name);
        let value = match form.kind {
            Kind::Struct { .. } if !saved.clone().eq(fields.iter().copied()) => {
                visitor.visit_map(NamedFields { values: &mut parts, saved, fields, at })?
            }
            _ => visitor.visit_seq(&mut parts)?,
        };
        match parts.inner.size_hint() {
            Some(0) => Ok(value),
            _ => Err(at.error("was saved with more parts than are read")),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, inner: A) -> Result<V::Value, A::Error> {
        self.visitor.visit_map(Parts { inner, at: self.at, form: self.form, next: 0, step: 0 })
    }
}

/// A container's elements. bincode's size hint is exact, and is checked before the shape, which
/// records no parts for a container that was always empty.
struct Parts<'s, A> {
    inner: A,
    at: Cursor<'s>,
    form: &'s Form,
    next: usize,
    /// Zero for a sequence or a map, whose elements all have one shape.
    step: usize,
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Parts<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        if self.inner.size_hint() == Some(0) {
            return Ok(None);
        }
        let at = self.at.part(self.form, self.next)?;
        self.next += self.step;
        self.inner.next_element_seed(Checked { inner: seed, at })
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Parts<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        if self.inner.size_hint() == Some(0) {
            return Ok(None);
        }
        self.inner.next_key_seed(Checked { inner: seed, at: self.at.part(self.form, 0)? })
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(Checked { inner: seed, at: self.at.part(self.form, 1)? })
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

/// A visitor of an enum, or the access that it is given.
struct Enum<'s, T> {
    inner: T,
    at: Cursor<'s>,
    name: &'static str,
    /// The variants that the enum has now.
    variants: Names,
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Enum<'_, V> {
    type Value = V::Value;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(formatter)
    }

    fn visit_enum<A: EnumAccess<'de>>(self, access: A) -> Result<V::Value, A::Error> {
        let Self { inner, at, name, variants } = self;
        inner.visit_enum(Enum { inner: access, at, name, variants })
    }
}

impl<'de, 's, A: EnumAccess<'de>> EnumAccess<'de> for Enum<'s, A> {
    type Error = A::Error;
    type Variant = Variant<'s, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (index, inner) = self.inner.variant()?;
        let (saved, form) = self.at.expect_variant(self.name, index)?;
        let name = Name::among(self.variants, saved, "variant", self.at)?;
        let variant = Variant { inner, at: self.at.part(form, 0)?, name: saved };
        Ok((seed.deserialize(name)?, variant))
    }
}

struct Variant<'s, A> {
    inner: A,
    at: Cursor<'s>,
    name: &'s str,
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Variant<'_, A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.at.expect_scalar(Scalar::Unit)?;
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.newtype_variant_seed(Checked { inner: seed, at: self.at })
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, A::Error> {
        let form = self.at.expect(&Kind::Tuple { len })?;
        self.inner.tuple_variant(len, Contents::new(visitor, self.at, form))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        let form = self.at.expect_struct(self.name)?;
        let contents = Contents { fields, ..Contents::new(visitor, self.at, form) };
        self.inner.tuple_variant(form.parts.len(), contents)
    }
}
