//! `[store.TABLE]`.

use super::Checker;
use super::job::{self, Draft};
use crate::file::{Checked, Item};
use crate::{JobKind, Store};

pub fn check(checker: &mut Checker<'_>, item: &Item) -> Checked<Draft> {
    item.allow(&[job::SINK, &["keep"]])?;
    let store = Store { table: item.key.clone(), keep: item.read("keep", Item::span)? };
    Draft::sink(checker, item, JobKind::Store(store))
}
