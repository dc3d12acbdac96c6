//! A position in a [`Shape`]: checks it against what a type asks for, and words any mismatch.

use std::collections::VecDeque;
use std::fmt::Display;

use serde::de::Error;

use super::forms::{Form, Kind, Place, PlaceId, ROOT, Scalar, Shape};

pub(crate) const NEEDS_MESSAGE_PACK: &str = "needs a self-describing encoding, which bincode is \
    not; build the cache with `.encoding(Encoding::MessagePack)`, and save it again";
const UNDESCRIBED: &str = "is not as the file describes it";

#[derive(Clone, Copy)]
pub(super) struct Cursor<'s> {
    shape: &'s Shape,
    place: PlaceId,
}

impl<'s> Cursor<'s> {
    /// `shape` must have passed [`Shape::is_whole`].
    pub fn root(shape: &'s Shape) -> Self {
        Self { shape, place: ROOT }
    }

    #[inline]
    fn saved(self) -> &'s Place {
        &self.shape.places[self.place]
    }

    #[inline]
    pub fn expect_scalar<E: Error>(self, scalar: Scalar) -> Result<(), E> {
        match self.saved().scalars & scalar.bit() {
            0 => Err(self.differs(Scalar::NAMES[scalar as usize])),
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn find(self, matches: impl Fn(&Kind) -> bool) -> Option<&'s Form> {
        self.saved().forms.iter().find(|form| matches(&form.kind))
    }

    #[inline]
    pub fn expect<E: Error>(self, kind: &Kind) -> Result<&'s Form, E> {
        self.find(|saved| saved == kind).ok_or_else(|| self.differs(&describe(kind)))
    }

    /// A string will do: some types write one, and parse it from bytes.
    #[inline]
    pub fn expect_bytes<E: Error>(self) -> Result<(), E> {
        if self.saved().scalars & Scalar::String.bit() != 0 {
            return Ok(());
        }
        let form = self.expect(&Kind::Sequence)?;
        if form.parts.is_empty() { Ok(()) } else { self.part(form, 0)?.expect_scalar(Scalar::U8) }
    }

    /// A type may be renamed, or read through a helper of another name. But if `wanted` was saved
    /// at another place in the shape, two types have been swapped, which is an error.
    #[inline]
    pub fn expect_not_moved<E: Error>(self, wanted: &str) -> Result<(), E> {
        let has_it = |place: &Place| place.type_names().any(|name| name == wanted);
        match self.saved().type_names().next() {
            Some(saved) if !has_it(self.saved()) && self.shape.places.iter().any(has_it) => {
                Err(self.error(format_args!("was saved as `{saved}`, but is read as `{wanted}`")))
            }
            _ => Ok(()),
        }
    }

    /// The struct of this name, or else any.
    pub fn expect_struct<E: Error>(self, wanted: &str) -> Result<&'s Form, E> {
        self.expect_not_moved(wanted)?;
        let named = self.find(|kind| matches!(kind, Kind::Struct { name } if name == wanted));
        let any = || self.find(|kind| matches!(kind, Kind::Struct { .. }));
        named.or_else(any).ok_or_else(|| self.differs("a struct"))
    }

    /// The name and form of a saved variant: of the enum with this name, or else of any.
    pub fn expect_variant<E: Error>(
        self,
        of_enum: &str,
        number: u32,
    ) -> Result<(&'s str, &'s Form), E> {
        let variants = self.saved().forms.iter().filter_map(|form| match &form.kind {
            Kind::Variant { of, index, name } if *index == number => Some((of, &**name, form)),
            _ => None,
        });
        let found = variants.min_by_key(|(of, ..)| *of != of_enum);
        found.map(|(_, name, form)| (name, form)).ok_or_else(|| self.error(UNDESCRIBED))
    }

    #[inline]
    pub fn part<E: Error>(self, form: &Form, index: usize) -> Result<Self, E> {
        let part = form.parts.get(index).ok_or_else(|| self.error(UNDESCRIBED))?;
        Ok(Self { place: part.place, ..self })
    }

    #[cold]
    pub fn differs<E: Error>(self, wanted: &str) -> E {
        let Place { scalars, forms } = self.saved();
        let scalars = Scalar::NAMES.iter().zip(0..).filter(|(_, bit)| scalars >> bit & 1 == 1);
        let mut saved: Vec<_> = scalars.map(|(name, _)| name.to_string()).collect();
        let kinds = forms.iter().map(|form| &form.kind);
        saved.extend(kinds.filter(|kind| !matches!(kind, Kind::Name(_))).map(describe));
        saved.dedup();
        self.error(format_args!("was saved as {}, but is read as {wanted}", saved.join(" or ")))
    }

    #[cold]
    pub fn error<E: Error>(self, problem: impl Display) -> E {
        E::custom(format_args!("`{}` {problem}", self.path()))
    }

    /// The shortest way here, such as `value.roles[]`.
    fn path(self) -> String {
        let mut reached_by = vec![None; self.shape.places.len()];
        let mut frontier = VecDeque::from([ROOT]);
        while let Some(from) = frontier.pop_front() {
            for form in &self.shape.places[from].forms {
                for (index, part) in form.parts.iter().enumerate() {
                    if part.place != ROOT && reached_by[part.place].is_none() {
                        reached_by[part.place] = Some((from, form, index));
                        frontier.push_back(part.place);
                    }
                }
            }
        }
        let steps = std::iter::successors(reached_by[self.place], |&(from, ..)| reached_by[from]);
        let steps: Vec<_> = steps.map(|(from, form, index)| step(from, form, index)).collect();
        if steps.is_empty() { "entry".into() } else { steps.into_iter().rev().collect() }
    }
}

fn step(from: PlaceId, form: &Form, index: usize) -> String {
    let key_or_value = if index == 0 { "key" } else { "value" };
    match &form.kind {
        _ if from == ROOT => key_or_value.into(),
        Kind::Option | Kind::Name(_) => String::new(),
        Kind::Sequence => "[]".into(),
        Kind::Map => format!("[{key_or_value}]"),
        Kind::Tuple { .. } => format!(".{index}"),
        Kind::Struct { .. } => format!(".{}", form.parts[index].name),
        Kind::Variant { name, .. } => format!("::{name}"),
    }
}

fn describe(kind: &Kind) -> String {
    match kind {
        Kind::Option => "an Option".into(),
        Kind::Sequence => "a sequence".into(),
        Kind::Map => "a map".into(),
        Kind::Tuple { len } => format!("a tuple of {len}"),
        Kind::Struct { .. } => "a struct".into(),
        Kind::Variant { .. } => "an enum".into(),
        Kind::Name(name) => format!("`{name}`"),
    }
}
