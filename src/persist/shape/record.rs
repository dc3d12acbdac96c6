//! A serializer that writes nothing, and notes the shape of what it is shown.

use std::any::type_name;
use std::{fmt, iter};

use serde::{Serialize, Serializer, ser};

use super::forms::{Form, Kind, Part, Place, PlaceId, ROOT, Scalar, Shape};

/// The Rust type at a place, and the place that leads to it.
struct Origin {
    type_name: Option<&'static str>,
    parent: Option<PlaceId>,
}

pub(crate) struct Recorder {
    pub shape: Shape,
    /// By place.
    origins: Vec<Origin>,
    is_human_readable: bool,
    /// A field that was left out of a struct.
    pub skipped_field: Option<&'static str>,
    /// Whether there was a `Some(None)` or a `Some(())`.
    pub has_some_of_nothing: bool,
}

/// What a value's own `Serialize` reported.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(String);

impl ser::Error for Refusal {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

type Done = Result<(), Refusal>;

impl Recorder {
    /// `is_human_readable` must be as in the real serializer, since types look at it.
    pub fn new(is_human_readable: bool) -> Self {
        Self {
            shape: Shape { places: vec![Place::default()] },
            origins: vec![Origin { type_name: None, parent: None }],
            is_human_readable,
            skipped_field: None,
            has_some_of_nothing: false,
        }
    }

    pub fn record<T: Serialize>(&mut self, value: &T) -> Done {
        value.serialize(PlaceRecorder { recorder: self, place: ROOT, is_in_some: false })
    }

    /// A type within itself goes back to its first place, so the shape does not grow with its depth.
    #[cold]
    fn place_for(&mut self, type_name: Option<&'static str>, parent: PlaceId) -> PlaceId {
        let mut outer = iter::successors(Some(parent), |&place| self.origins[place].parent);
        let same = outer.find(|&it| type_name.is_some() && self.origins[it].type_name == type_name);
        same.unwrap_or_else(|| {
            self.origins.push(Origin { type_name, parent: Some(parent) });
            self.shape.places.push(Place::default());
            self.origins.len() - 1
        })
    }
}

struct PlaceRecorder<'a> {
    recorder: &'a mut Recorder,
    place: PlaceId,
    is_in_some: bool,
}

struct FormRecorder<'a> {
    recorder: &'a mut Recorder,
    place: PlaceId,
    form: usize,
    /// How many fields have been shown.
    fields: usize,
    /// Where a sequence's elements go.
    elements: Option<PlaceId>,
}

impl<'a> PlaceRecorder<'a> {
    #[inline]
    fn scalar(self, scalar: Scalar) -> Done {
        self.recorder.shape.places[self.place].scalars |= scalar.bit();
        Ok(())
    }

    #[inline]
    fn form(self, kind: Kind) -> FormRecorder<'a> {
        let forms = &mut self.recorder.shape.places[self.place].forms;
        let form = forms.iter().position(|form| form.kind == kind).unwrap_or_else(|| {
            forms.push(Form { kind, parts: Vec::new() });
            forms.len() - 1
        });
        FormRecorder { recorder: self.recorder, place: self.place, form, fields: 0, elements: None }
    }

    #[inline]
    fn variant(self, of: &'static str, index: u32, name: &'static str) -> FormRecorder<'a> {
        self.form(Kind::Variant { of: of.into(), index, name: name.into() })
    }
}

impl<'a> FormRecorder<'a> {
    #[inline]
    fn place_of(
        &mut self,
        part: usize,
        name: &'static str,
        type_name: Option<&'static str>,
    ) -> PlaceId {
        if let Some(part) = self.recorder.shape.places[self.place].forms[self.form].parts.get(part)
        {
            return part.place;
        }
        let place = self.recorder.place_for(type_name, self.place);
        let parts = &mut self.recorder.shape.places[self.place].forms[self.form].parts;
        parts.push(Part { name: name.into(), place });
        place
    }

    #[inline]
    fn part<T: Serialize + ?Sized>(&mut self, part: usize, name: &'static str, value: &T) -> Done {
        let place = self.place_of(part, name, Some(type_name::<T>()));
        value.serialize(PlaceRecorder { recorder: self.recorder, place, is_in_some: false })
    }

    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Done {
        self.fields += 1;
        self.part(self.fields - 1, name, value)
    }

    #[inline]
    fn only_part(mut self, type_name: Option<&'static str>) -> PlaceRecorder<'a> {
        let place = self.place_of(0, "", type_name);
        PlaceRecorder { recorder: self.recorder, place, is_in_some: false }
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) $scalar:ident),*) => {$(
        #[inline]
        fn $method(self, _: $type) -> Done {
            self.scalar(Scalar::$scalar)
        }
    )*};
}

impl<'a> Serializer for PlaceRecorder<'a> {
    type Ok = ();
    type Error = Refusal;
    type SerializeSeq = FormRecorder<'a>;
    type SerializeTuple = FormRecorder<'a>;
    type SerializeTupleStruct = FormRecorder<'a>;
    type SerializeTupleVariant = FormRecorder<'a>;
    type SerializeMap = FormRecorder<'a>;
    type SerializeStruct = FormRecorder<'a>;
    type SerializeStructVariant = FormRecorder<'a>;

    scalars!(serialize_bool(bool) Bool, serialize_char(char) Char, serialize_str(&str) String);
    scalars!(serialize_u8(u8) U8, serialize_u16(u16) U16, serialize_u32(u32) U32);
    scalars!(serialize_i8(i8) I8, serialize_i16(i16) I16, serialize_i32(i32) I32);
    scalars!(serialize_u64(u64) U64, serialize_u128(u128) U128, serialize_f32(f32) F32);
    scalars!(serialize_i64(i64) I64, serialize_i128(i128) I128, serialize_f64(f64) F64);
    scalars!(serialize_unit_struct(&'static str) Unit);

    fn collect_str<T: fmt::Display + ?Sized>(self, _: &T) -> Done {
        self.scalar(Scalar::String)
    }

    /// As a sequence of `u8`, whose bytes are the same.
    fn serialize_bytes(self, _: &[u8]) -> Done {
        self.form(Kind::Sequence).only_part(None).scalar(Scalar::U8)
    }

    fn serialize_unit(self) -> Done {
        self.recorder.has_some_of_nothing |= self.is_in_some;
        self.scalar(Scalar::Unit)
    }

    fn serialize_none(self) -> Done {
        self.recorder.has_some_of_nothing |= self.is_in_some;
        self.form(Kind::Option);
        Ok(())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        let inner = self.form(Kind::Option).only_part(Some(type_name::<T>()));
        value.serialize(PlaceRecorder { is_in_some: true, ..inner })
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Done {
        value.serialize(self)
    }

    fn serialize_unit_variant(self, of: &'static str, index: u32, name: &'static str) -> Done {
        self.variant(of, index, name).only_part(None).scalar(Scalar::Unit)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        of: &'static str,
        index: u32,
        name: &'static str,
        value: &T,
    ) -> Done {
        self.variant(of, index, name).part(0, "", value)
    }

    fn serialize_tuple_variant(
        self,
        of: &'static str,
        index: u32,
        name: &'static str,
        len: usize,
    ) -> Result<FormRecorder<'a>, Refusal> {
        self.variant(of, index, name).only_part(None).serialize_tuple(len)
    }

    fn serialize_struct_variant(
        self,
        of: &'static str,
        index: u32,
        name: &'static str,
        len: usize,
    ) -> Result<FormRecorder<'a>, Refusal> {
        self.variant(of, index, name).only_part(None).serialize_struct(name, len)
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<FormRecorder<'a>, Refusal> {
        Ok(self.form(Kind::Sequence))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<FormRecorder<'a>, Refusal> {
        Ok(self.form(Kind::Map))
    }

    #[inline]
    fn serialize_tuple(self, len: usize) -> Result<FormRecorder<'a>, Refusal> {
        Ok(self.form(Kind::Tuple { len }))
    }

    fn serialize_tuple_struct(
        self,
        _: &'static str,
        len: usize,
    ) -> Result<FormRecorder<'a>, Refusal> {
        self.serialize_tuple(len)
    }

    fn serialize_struct(self, name: &'static str, _: usize) -> Result<FormRecorder<'a>, Refusal> {
        Ok(self.form(Kind::Struct { name: name.into() }))
    }

    fn is_human_readable(&self) -> bool {
        self.recorder.is_human_readable
    }
}

macro_rules! compound {
    ($first:ident, $second:ident $methods:tt) => {
        compound!($first $methods);
        compound!($second $methods);
    };
    ($trait:ident { $($methods:tt)* }) => {
        impl ser::$trait for FormRecorder<'_> {
            type Ok = ();
            type Error = Refusal;

            $($methods)*

            fn end(self) -> Done {
                Ok(())
            }
        }
    };
}

compound!(SerializeSeq {
    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        let place = self.elements.unwrap_or_else(|| self.place_of(0, "", Some(type_name::<T>())));
        self.elements = Some(place);
        value.serialize(PlaceRecorder { recorder: self.recorder, place, is_in_some: false })
    }
});

compound!(SerializeMap {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Done {
        self.part(0, "", key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.part(1, "", value)
    }
});

compound!(SerializeTuple {
    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.field("", value)
    }
});

compound!(SerializeTupleStruct, SerializeTupleVariant {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.field("", value)
    }
});

compound!(SerializeStruct, SerializeStructVariant {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Done {
        self.field(name, value)
    }

    fn skip_field(&mut self, name: &'static str) -> Done {
        self.recorder.skipped_field = Some(name);
        Ok(())
    }
});
