//! A [`Shape`] in the making.

use std::iter;

use super::forms::{Form, Kind, Part, Place, PlaceId, Shape};

/// The Rust type at a place, and the place that leads to it.
struct Origin {
    type_name: Option<&'static str>,
    parent: Option<PlaceId>,
}

/// A place, and which of its forms.
#[derive(Clone, Copy)]
pub(super) struct FormId(PlaceId, usize);

pub(crate) struct Notes {
    pub shape: Shape,
    /// By place.
    origins: Vec<Origin>,
    /// A struct that did not always show all its fields.
    pub irregular: Option<String>,
    /// Whether there was a `Some(None)` or a `Some(())`.
    pub has_some_of_nothing: bool,
}

impl Default for Notes {
    fn default() -> Self {
        Self {
            shape: Shape { places: vec![Place::default()] },
            origins: vec![Origin { type_name: None, parent: None }],
            irregular: None,
            has_some_of_nothing: false,
        }
    }
}

impl Notes {
    #[inline]
    pub(super) fn form(&mut self, place: PlaceId, kind: Kind) -> FormId {
        let forms = &mut self.shape.places[place].forms;
        let form = forms.iter().position(|form| form.kind == kind).unwrap_or_else(|| {
            forms.push(Form { kind, parts: Vec::new(), fields_shown: None });
            forms.len() - 1
        });
        FormId(place, form)
    }

    #[inline]
    fn form_at(&mut self, FormId(place, form): FormId) -> &mut Form {
        &mut self.shape.places[place].forms[form]
    }

    /// The place of a form's part. Parts are first shown in their order.
    #[inline]
    pub(super) fn part(
        &mut self,
        form: FormId,
        index: usize,
        name: &'static str,
        type_name: Option<&'static str>,
    ) -> PlaceId {
        let Some(part) = self.form_at(form).parts.get(index) else {
            return self.add_part(form, name, type_name);
        };
        let place = part.place;
        if !name.is_empty() && part.name != name {
            self.note_irregular(form);
        }
        place
    }

    /// A recursive type reuses its outer place, so the shape does not grow with a value's depth.
    #[cold]
    fn add_part(
        &mut self,
        form: FormId,
        name: &'static str,
        type_name: Option<&'static str>,
    ) -> PlaceId {
        let mut outer = iter::successors(Some(form.0), |&place| self.origins[place].parent);
        let same = outer.find(|&it| type_name.is_some() && self.origins[it].type_name == type_name);
        let place = same.unwrap_or_else(|| {
            self.origins.push(Origin { type_name, parent: Some(form.0) });
            self.shape.places.push(Place::default());
            self.origins.len() - 1
        });
        self.form_at(form).parts.push(Part { name: name.into(), place });
        place
    }

    #[inline]
    pub(super) fn end_struct(&mut self, form: FormId, fields: usize) {
        if *self.form_at(form).fields_shown.get_or_insert(fields) != fields {
            self.note_irregular(form);
        }
    }

    #[cold]
    pub(super) fn note_irregular(&mut self, form: FormId) {
        self.irregular = self.form_at(form).kind.type_name().map(String::from);
    }
}
