//! Giving a type its fields and variants by their saved names, so that their order does not matter.

use std::marker::PhantomData;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::cursor::Cursor;

/// A type's fields or variants, with their aliases.
pub(super) type Names = &'static [&'static str];

/// One of a type's names, as a deserializer.
pub(super) struct Name<E> {
    names: Names,
    index: usize,
    error: PhantomData<E>,
}

impl<E: Error> Name<E> {
    /// Failing an exact match, one in another case will do, as from `rename_all(serialize = ...)`.
    pub fn among(names: Names, saved: &str, what: &str, at: Cursor<'_>) -> Result<Self, E> {
        fn letters(name: &str) -> impl Iterator<Item = char> {
            name.chars().filter(|it| !matches!(it, '_' | '-')).flat_map(char::to_lowercase)
        }
        let exact = names.iter().position(|&name| name == saved);
        let alike = || names.iter().position(|name| letters(name).eq(letters(saved)));
        let index = exact.or_else(alike).ok_or_else(|| {
            at.error(format_args!(
                "was saved with the {what} `{saved}`, which its type does not have; if it is read \
                 under another name, add `#[serde(alias = \"{saved}\")]`"
            ))
        })?;
        Ok(Self { names, index, error: PhantomData })
    }
}

macro_rules! as_index {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, E> {
            visitor.visit_u32(self.index as u32)
        }
    )*};
}

impl<'de, E: Error> Deserializer<'de> for Name<E> {
    type Error = E;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, E> {
        visitor.visit_borrowed_str(self.names[self.index])
    }

    // A `Deserialize` that was written by hand for bincode may ask for the number.
    as_index!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

/// A struct's saved fields, as a map.
pub(super) struct NamedFields<'s, A, I> {
    pub values: A,
    pub saved: I,
    pub fields: Names,
    pub at: Cursor<'s>,
}

impl<'de, 's, A: SeqAccess<'de>, I: Iterator<Item = &'s str>> MapAccess<'de>
    for NamedFields<'s, A, I>
{
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        let Some(saved) = self.saved.next() else { return Ok(None) };
        seed.deserialize(Name::among(self.fields, saved, "field", self.at)?).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        let value = self.values.next_element_seed(seed)?;
        value.ok_or_else(|| self.at.error("was saved with fewer fields than are read"))
    }
}
