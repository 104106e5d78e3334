//! Follows a path through a record, and says why it leads nowhere.

use std::ops::Range;

use tidemark_core::{Path, PathStep};

use super::document::{Document, Shape};
use super::error::{DecodeError, refuse};
use crate::keys::Keys;
use crate::problem::{Flaw, quote_bytes};
use crate::similar_names;

/// The way to a field, or to an array of `each`.
#[derive(Clone, Debug)]
pub(super) struct Route {
    path: Path,
    /// The steps that are taken from the record, or from the element of the last `[*]` before them.
    steps: Range<usize>,
    /// The path as one key, which wins if the record has it.
    flat: Option<String>,
    /// How messages name it.
    pub label: String,
    is_optional: bool,
}

/// Where a path ended.
enum End {
    Found(usize),
    /// At a null, or at an array that lacks the element.
    Nothing,
    /// The step whose key is not in this object.
    NoKey {
        step: usize,
        object: usize,
    },
}

impl Route {
    pub fn of_field(source: &str, label: String, is_optional: bool) -> Self {
        let path = Path::or_key(source);
        let flat = (path.0.len() > 1 || path.outer() != source).then(|| source.to_owned());
        Self { steps: path.split_at_each().0.len()..path.0.len(), path, flat, label, is_optional }
    }

    /// The way to each array of `each`, outermost first.
    pub fn of_each(each: &Path) -> Vec<Self> {
        let ends = (0..each.0.len()).filter(|at| each.0[*at] == PathStep::Each);
        let route = |start: &mut usize, end: usize| {
            let (steps, label) = (std::mem::replace(start, end + 1)..end, "the array of `each`".to_owned());
            Some(Self { path: each.clone(), steps, flat: None, label, is_optional: true })
        };
        ends.scan(0, route).collect()
    }

    /// How many arrays of `each` it starts within.
    pub fn level(&self) -> usize {
        self.path.0[..self.steps.start].iter().filter(|step| **step == PathStep::Each).count()
    }

    /// The value, or `None` if it is optional and the record has none.
    pub fn find(
        &self,
        document: &mut Document<'_, '_>,
        from: usize,
        keys: Keys<'_>,
    ) -> Result<Option<usize>, DecodeError> {
        if let Some(flat) = self.flat.as_ref().filter(|_| from == Document::ROOT)
            && let Some(node) = document.member(from, flat)?
        {
            return Ok(Some(node));
        }
        match self.follow(document, from)? {
            End::Found(node) => return Ok(Some(node)),
            End::Nothing => {}
            End::NoKey { step, object } => {
                let above = self.path.0[..step].iter().fold(keys, |keys, step| match step {
                    PathStep::Key(key) => keys.child(key),
                    _ => keys,
                });
                if let PathStep::Key(key) = &self.path.0[step] {
                    self.check_absence(document, object, key, above)?;
                }
                if let Some(flat) = self.flat.as_ref().filter(|_| object == Document::ROOT) {
                    self.check_absence(document, object, flat, keys)?;
                }
            }
        }
        if self.is_optional { Ok(None) } else { Err(refuse!("{} is missing", self.label)) }
    }

    /// The elements of an array of `each`.
    pub fn elements(
        &self,
        document: &mut Document<'_, '_>,
        from: usize,
        keys: Keys<'_>,
    ) -> Result<Range<usize>, DecodeError> {
        match self.find(document, from, keys)?.map(|node| (node, document.shape(node))) {
            None | Some((_, Shape::Null)) => Ok(0..0),
            Some((node, Shape::Array)) => Ok(document.children(node)),
            Some((node, _)) => Err(self.wrong_shape(document, node, self.steps.end, Shape::Array)),
        }
    }

    fn follow(&self, document: &mut Document<'_, '_>, mut node: usize) -> Result<End, DecodeError> {
        for step in self.steps.clone() {
            document.nodes[node].is_inspected = true;
            let next = match (&self.path.0[step], document.shape(node)) {
                (_, Shape::Null) => None,
                (PathStep::Key(key), Shape::Object) => match document.member(node, key)? {
                    None => return Ok(End::NoKey { step, object: node }),
                    found => found,
                },
                (PathStep::Key(key), shape) => match key.parse() {
                    Ok(index) if shape == Shape::Array => document.children(node).nth(index),
                    _ => return Err(self.wrong_shape(document, node, step, Shape::Object)),
                },
                (PathStep::Index(index), Shape::Array) => document.children(node).nth(*index),
                (PathStep::Match { key, value }, Shape::Array) => {
                    self.first_match(document, (node, step), key, value)?
                }
                _ => return Err(self.wrong_shape(document, node, step, Shape::Array)),
            };
            let Some(next) = next else { return Ok(End::Nothing) };
            node = next;
        }
        Ok(End::Found(node))
    }

    fn first_match(
        &self,
        document: &mut Document<'_, '_>,
        (array, step): (usize, usize),
        key: &str,
        value: &str,
    ) -> Result<Option<usize>, DecodeError> {
        for element in document.children(array) {
            document.nodes[element].is_inspected = true;
            if !matches!(document.shape(element), Shape::Null | Shape::Object) {
                return Err(self.wrong_shape(document, element, step + 1, Shape::Object));
            }
            let Some(member) = document.member(element, key)? else {
                self.check_slip(document, element, key, Keys::ALL)?;
                continue;
            };
            document.nodes[member].is_inspected = true;
            if document.shape(member) != Shape::Null && document.text(member) == value {
                return Ok(Some(element));
            }
        }
        Ok(None)
    }

    /// `node` is what the first `steps` lead to.
    #[cold]
    fn wrong_shape(
        &self,
        document: &Document<'_, '_>,
        node: usize,
        steps: usize,
        needed: Shape,
    ) -> DecodeError {
        refuse!(
            "{}: `{}` should be {}, but it is {}: {}",
            self.label,
            Path::spell(&self.path.0[..steps]),
            needed.describe(),
            document.shape(node).describe(),
            quote_bytes(document.raw(node))
        )
    }

    fn check_absence(
        &self,
        document: &mut Document<'_, '_>,
        object: usize,
        key: &str,
        keys: Keys<'_>,
    ) -> Result<(), DecodeError> {
        let members = document.children(object);
        if !key.is_ascii() && members.clone().any(|member| document.has_flawed_key(member)) {
            return Err(refuse!("{} is absent, and among the keys {}", self.label, Flaw::Encoding));
        }
        if self.is_optional {
            return self.check_slip(document, object, key, keys);
        }
        let names = members.map(|member| document.key(member)).filter(|name| !keys.child(name).is_declared());
        match similar_names::nearest(key, Vec::from_iter(names).iter().map(|name| &**name)) {
            Some(name) => {
                Err(refuse!("{} is missing; did you mean `{}`?", self.label, quote_bytes(name.as_bytes())))
            }
            None => Ok(()),
        }
    }

    fn check_slip(
        &self,
        document: &mut Document<'_, '_>,
        object: usize,
        key: &str,
        keys: Keys<'_>,
    ) -> Result<(), DecodeError> {
        let Some(name) = keys.slip(key, document.children(object).map(|member| document.key(member))) else {
            return Ok(());
        };
        let (label, name) = (&self.label, quote_bytes(name.as_bytes()));
        Err(refuse!(
            "{label} is absent, but the record has `{name}`: correct the key, read it with `from`, or declare \
             `{name}` too if it is another field"
        ))
    }
}
