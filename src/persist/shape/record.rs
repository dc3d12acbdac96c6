//! A serializer round another, which notes the shape of what passes through it.
//!
//! It serializes each value only once, since a value behind a lock could change between two passes.

use std::any::type_name;
use std::cell::RefCell;
use std::fmt;

use serde::{Serialize, Serializer, ser};

use super::forms::{Kind, PlaceId, ROOT, Scalar};
use super::notes::{FormId, Notes};

/// A value, or the serializer that it is given.
pub(crate) struct Recorded<'n, T> {
    inner: T,
    at: Spot<'n>,
}

impl<'n, T> Recorded<'n, T> {
    pub fn new(value: T, notes: &'n RefCell<Notes>) -> Self {
        Self { inner: value, at: Spot { notes, place: ROOT, is_in_some: false } }
    }
}

impl<T: Serialize + ?Sized> Serialize for Recorded<'_, &T> {
    #[inline]
    fn serialize<S: Serializer>(&self, inner: S) -> Result<S::Ok, S::Error> {
        self.inner.serialize(Recorded { inner, at: self.at })
    }
}

/// Where in the shape a value is.
#[derive(Clone, Copy)]
struct Spot<'n> {
    notes: &'n RefCell<Notes>,
    place: PlaceId,
    is_in_some: bool,
}

impl<'n> Spot<'n> {
    #[inline]
    fn scalar(self, scalar: Scalar) {
        self.notes.borrow_mut().shape.places[self.place].scalars |= scalar.bit();
    }

    fn nothing(self) {
        self.notes.borrow_mut().has_some_of_nothing |= self.is_in_some;
    }

    #[inline]
    fn form(self, kind: Kind) -> Parts<'n> {
        let form = self.notes.borrow_mut().form(self.place, kind);
        Parts { notes: self.notes, form, fields: 0, elements: None }
    }

    #[inline]
    fn named(self, name: &'static str) -> Self {
        self.form(Kind::Name(name.into()));
        self
    }

    #[inline]
    fn variant(self, of: &'static str, index: u32, name: &'static str) -> Parts<'n> {
        self.form(Kind::Variant { of: of.into(), index, name: name.into() })
    }
}

/// The parts of one form.
struct Parts<'n> {
    notes: &'n RefCell<Notes>,
    form: FormId,
    /// How many fields have been shown.
    fields: usize,
    /// Where a sequence's elements go.
    elements: Option<Spot<'n>>,
}

impl<'n> Parts<'n> {
    #[inline]
    fn spot(&self, index: usize, name: &'static str, type_name: Option<&'static str>) -> Spot<'n> {
        let place = self.notes.borrow_mut().part(self.form, index, name, type_name);
        Spot { notes: self.notes, place, is_in_some: false }
    }

    /// For a part that has no type of its own.
    #[inline]
    fn contents(self) -> Spot<'n> {
        self.spot(0, "", None)
    }

    #[inline]
    fn part<'v, T: ?Sized>(&self, index: usize, value: &'v T) -> Recorded<'n, &'v T> {
        Recorded { inner: value, at: self.spot(index, "", Some(type_name::<T>())) }
    }

    #[inline]
    fn field<'v, T: ?Sized>(&mut self, name: &'static str, value: &'v T) -> Recorded<'n, &'v T> {
        self.fields += 1;
        Recorded { inner: value, at: self.spot(self.fields - 1, name, Some(type_name::<T>())) }
    }

    #[inline]
    fn element<'v, T: ?Sized>(&mut self, value: &'v T) -> Recorded<'n, &'v T> {
        let at = self.elements.unwrap_or_else(|| self.part(0, value).at);
        self.elements = Some(at);
        Recorded { inner: value, at }
    }

    #[inline]
    fn of<C, E>(self, inner: Result<C, E>) -> Result<Compound<'n, C>, E> {
        Ok(Compound { inner: inner?, parts: self })
    }
}

/// A sequence, a map, a tuple or a struct, while it is being serialized.
pub(crate) struct Compound<'n, C> {
    inner: C,
    parts: Parts<'n>,
}

macro_rules! scalars {
    ($($method:ident($type:ty) $scalar:ident),*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result<S::Ok, S::Error> {
            self.at.scalar(Scalar::$scalar);
            self.inner.$method(value)
        }
    )*};
}

impl<'n, S: Serializer> Serializer for Recorded<'n, S> {
    type Ok = S::Ok;
    type Error = S::Error;
    type SerializeSeq = Compound<'n, S::SerializeSeq>;
    type SerializeTuple = Compound<'n, S::SerializeTuple>;
    type SerializeTupleStruct = Compound<'n, S::SerializeTupleStruct>;
    type SerializeTupleVariant = Compound<'n, S::SerializeTupleVariant>;
    type SerializeMap = Compound<'n, S::SerializeMap>;
    type SerializeStruct = Compound<'n, S::SerializeStruct>;
    type SerializeStructVariant = Compound<'n, S::SerializeStructVariant>;

    scalars!(serialize_bool(bool) Bool, serialize_char(char) Char, serialize_str(&str) String);
    scalars!(serialize_u8(u8) U8, serialize_u16(u16) U16, serialize_u32(u32) U32);
    scalars!(serialize_i8(i8) I8, serialize_i16(i16) I16, serialize_i32(i32) I32);
    scalars!(serialize_u64(u64) U64, serialize_u128(u128) U128, serialize_f32(f32) F32);
    scalars!(serialize_i64(i64) I64, serialize_i128(i128) I128, serialize_f64(f64) F64);
    scalars!(serialize_unit_struct(&'static str) Unit);

    /// As a sequence of `u8`, whose bytes in bincode are the same.
    fn serialize_bytes(self, bytes: &[u8]) -> Result<S::Ok, S::Error> {
        self.at.form(Kind::Sequence).contents().scalar(Scalar::U8);
        self.inner.serialize_bytes(bytes)
    }

    fn collect_str<T: fmt::Display + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        self.at.scalar(Scalar::String);
        self.inner.collect_str(value)
    }

    fn serialize_unit(self) -> Result<S::Ok, S::Error> {
        self.at.nothing();
        self.at.scalar(Scalar::Unit);
        self.inner.serialize_unit()
    }

    fn serialize_none(self) -> Result<S::Ok, S::Error> {
        self.at.nothing();
        self.at.form(Kind::Option);
        self.inner.serialize_none()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        let mut value = self.at.form(Kind::Option).part(0, value);
        value.at.is_in_some = true;
        self.inner.serialize_some(&value)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        let value = Recorded { inner: value, at: self.at.named(name) };
        self.inner.serialize_newtype_struct(name, &value)
    }

    fn serialize_unit_variant(
        self,
        of: &'static str,
        index: u32,
        name: &'static str,
    ) -> Result<S::Ok, S::Error> {
        self.at.variant(of, index, name).contents().scalar(Scalar::Unit);
        self.inner.serialize_unit_variant(of, index, name)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        of: &'static str,
        index: u32,
        name: &'static str,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        let value = self.at.variant(of, index, name).part(0, value);
        self.inner.serialize_newtype_variant(of, index, name, &value)
    }

    fn serialize_tuple_variant(
        self,
        of: &'static str,
        index: u32,
        name: &'static str,
        len: usize,
    ) -> Result<Self::SerializeTupleVariant, S::Error> {
        let parts = self.at.variant(of, index, name).contents().form(Kind::Tuple { len });
        parts.of(self.inner.serialize_tuple_variant(of, index, name, len))
    }

    fn serialize_struct_variant(
        self,
        of: &'static str,
        index: u32,
        name: &'static str,
        len: usize,
    ) -> Result<Self::SerializeStructVariant, S::Error> {
        let contents = self.at.variant(of, index, name).contents();
        let parts = contents.form(Kind::Struct { name: name.into() });
        parts.of(self.inner.serialize_struct_variant(of, index, name, len))
    }

    #[inline]
    fn serialize_seq(self, len: Option<usize>) -> Result<Self::SerializeSeq, S::Error> {
        self.at.form(Kind::Sequence).of(self.inner.serialize_seq(len))
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Self::SerializeMap, S::Error> {
        self.at.form(Kind::Map).of(self.inner.serialize_map(len))
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<Self::SerializeTuple, S::Error> {
        self.at.form(Kind::Tuple { len }).of(self.inner.serialize_tuple(len))
    }

    fn serialize_tuple_struct(
        self,
        name: &'static str,
        len: usize,
    ) -> Result<Self::SerializeTupleStruct, S::Error> {
        let parts = self.at.named(name).form(Kind::Tuple { len });
        parts.of(self.inner.serialize_tuple_struct(name, len))
    }

    fn serialize_struct(
        self,
        name: &'static str,
        len: usize,
    ) -> Result<Self::SerializeStruct, S::Error> {
        self.at.form(Kind::Struct { name: name.into() }).of(self.inner.serialize_struct(name, len))
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! unnamed_parts {
    ($trait:ident $(, $method:ident |$parts:ident, $value:ident| $recorded:expr)+) => {
        impl<C: ser::$trait> ser::$trait for Compound<'_, C> {
            type Ok = C::Ok;
            type Error = C::Error;

            $(#[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $value: &T) -> Result<(), C::Error> {
                let $parts = &mut self.parts;
                self.inner.$method(&$recorded)
            })+

            #[inline]
            fn end(self) -> Result<C::Ok, C::Error> {
                self.inner.end()
            }
        }
    };
}

unnamed_parts!(SerializeSeq, serialize_element | parts, it | parts.element(it));
unnamed_parts!(SerializeTuple, serialize_element | parts, it | parts.field("", it));
unnamed_parts!(SerializeTupleStruct, serialize_field | parts, it | parts.field("", it));
unnamed_parts!(SerializeTupleVariant, serialize_field | parts, it | parts.field("", it));
unnamed_parts!(
    SerializeMap,
    serialize_key | parts,
    it | parts.part(0, it),
    serialize_value | parts,
    it | parts.part(1, it)
);

macro_rules! named_parts {
    ($($trait:ident),*) => {$(
        impl<C: ser::$trait> ser::$trait for Compound<'_, C> {
            type Ok = C::Ok;
            type Error = C::Error;

            #[inline]
            fn serialize_field<T: Serialize + ?Sized>(
                &mut self,
                name: &'static str,
                value: &T,
            ) -> Result<(), C::Error> {
                self.inner.serialize_field(name, &self.parts.field(name, value))
            }

            fn skip_field(&mut self, name: &'static str) -> Result<(), C::Error> {
                self.parts.notes.borrow_mut().note_irregular(self.parts.form);
                self.inner.skip_field(name)
            }

            #[inline]
            fn end(self) -> Result<C::Ok, C::Error> {
                self.parts.notes.borrow_mut().end_struct(self.parts.form, self.parts.fields);
                self.inner.end()
            }
        }
    )*};
}

named_parts!(SerializeStruct, SerializeStructVariant);
