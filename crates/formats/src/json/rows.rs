//! The general path: finds the wanted values of each row of any record.

use tidemark_core::ReadSpec;

use super::document::Document;
use super::error::DecodeError;
use super::follow::Route;
use super::template::Gap;
use crate::keys::KeyTree;

/// A field's value, `None` if it is optional and absent, or why the record cannot be used.
pub(super) type Found = Result<Option<usize>, DecodeError>;

type TakeRow<'a> = dyn FnMut(&Document<'_, '_>, &[Found]) -> Result<(), DecodeError> + 'a;

#[derive(Clone, Debug)]
pub(super) struct RowFinder {
    keys: KeyTree,
    /// Each with its level.
    pub fields: Vec<(Route, usize)>,
    arrays: Vec<Route>,
    found: Vec<Found>,
}

impl RowFinder {
    pub fn new(spec: &ReadSpec, wanted: &[usize]) -> Self {
        let route = |index: &usize| {
            let read = &spec.fields[*index];
            let label = match &read.from {
                Some(from) => format!("field `{}` (from `{from}`)", read.field.name),
                None => format!("field `{}`", read.field.name),
            };
            let route = Route::of_field(read.source(), label, read.field.nullable);
            let level = route.level();
            (route, level)
        };
        let (fields, arrays): (Vec<_>, _) = (
            wanted.iter().map(route).collect(),
            spec.records.each.as_ref().map_or(Vec::new(), Route::of_each),
        );
        Self { keys: KeyTree::new(spec, wanted), found: vec![Ok(None); fields.len()], fields, arrays }
    }

    pub fn has_each(&self) -> bool {
        !self.arrays.is_empty()
    }

    pub fn for_each_row(
        &mut self,
        document: &mut Document<'_, '_>,
        take: &mut TakeRow<'_>,
    ) -> Result<(), DecodeError> {
        self.descend(document, Document::ROOT, 0, take)
    }

    /// A parent's values are found once for all its rows. What is wrong with them counts only if it has a row.
    fn descend(
        &mut self,
        document: &mut Document<'_, '_>,
        node: usize,
        level: usize,
        take: &mut TakeRow<'_>,
    ) -> Result<(), DecodeError> {
        let keys = self.keys.root();
        for ((route, own), found) in self.fields.iter().zip(&mut self.found) {
            // Without `each`, a name with `[*]` in it can only be a flat key.
            if (*own).min(self.arrays.len()) == level {
                *found = route.find(document, node, keys);
            }
        }
        let Some(array) = self.arrays.get(level) else { return take(document, &self.found) };
        array
            .elements(document, node, keys)?
            .try_for_each(|element| self.descend(document, element, level + 1, take))
    }

    /// Lists the values in which another record of the last one's shape may differ. Gives false if a template
    /// cannot express that shape: a wanted value is wanted twice, or a path leads through it.
    pub fn gaps(&self, document: &mut Document<'_, '_>, gaps: &mut Vec<Gap>) -> bool {
        let mut wanted = 0;
        for (column, found) in self.found.iter().enumerate() {
            if let Ok(Some(node)) = found {
                (document.nodes[*node].column, wanted) = (Some(column), wanted + 1);
            }
        }
        gaps.clear();
        add_gaps(document, Document::ROOT, gaps);
        gaps.iter().filter(|gap| gap.column.is_some()).count() == wanted
    }
}

fn add_gaps(document: &Document<'_, '_>, parent: usize, gaps: &mut Vec<Gap>) {
    for child in document.nodes[parent].children.clone().unwrap_or_default() {
        let node = &document.nodes[child];
        if node.is_inspected {
            add_gaps(document, child, gaps);
        } else {
            gaps.push(Gap { value: node.value, column: node.column, depth: node.depth });
        }
    }
}
