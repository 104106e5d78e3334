//! The keys that a stream declares, as a tree. It tells a decoder what it may skip, and how a value is wanted.
//!
//! Arrays have no level of their own: an element has the keys of its array. Neither do keys of digits, since
//! they may count elements.

use tidemark_core::{DataType, Field, Path, PathStep, ReadSpec};

use crate::similar_names::is_slip;

#[derive(Clone, Debug, Default)]
pub(crate) struct KeyTree {
    children: Vec<(String, KeyTree)>,
    /// Whether a wanted field is this key or lies below it.
    is_read: bool,
    /// Whether a wanted field is this key itself.
    is_whole: bool,
    /// The declared fields that are this key, wanted or not, so that all jobs see the same value.
    fields: Vec<Field>,
}

impl KeyTree {
    /// `wanted` holds indexes into the fields of `spec`.
    pub fn new(spec: &ReadSpec, wanted: &[usize]) -> Self {
        let mut tree = Self::default();
        for (index, read) in spec.fields.iter().enumerate().filter(|(_, read)| spec.outside(read).is_none()) {
            let (flat, is_wanted) =
                (Path(vec![PathStep::Key(read.source().to_owned())]), wanted.contains(&index));
            for path in [flat, read.path()] {
                let leaf = tree.add(&path, is_wanted);
                leaf.is_whole |= is_wanted;
                leaf.fields.push(read.field.clone());
            }
        }
        if let Some(each) = &spec.records.each {
            tree.add(each, true);
        }
        tree
    }

    /// For a record that is wanted whole, with a row of this stream at each of `keys` or else at its top.
    pub fn whole(spec: &ReadSpec, keys: &[&str]) -> Self {
        let mut tree = Self::new(spec, &[]);
        let rows: Vec<_> = keys.iter().map(|key| ((*key).to_owned(), tree.clone())).collect();
        tree.children.splice(0..0, rows);
        Self { is_whole: true, ..tree }
    }

    fn add(&mut self, path: &Path, is_wanted: bool) -> &mut Self {
        let mut node = self;
        for step in &path.0 {
            match step {
                PathStep::Key(key) if !is_digits(key) => node = node.child(key, is_wanted),
                PathStep::Match { key, .. } => node.child(key, is_wanted).is_whole |= is_wanted,
                _ => {}
            }
        }
        node
    }

    fn child(&mut self, key: &str, is_wanted: bool) -> &mut Self {
        let at = self.children.iter().position(|(known, _)| known == key).unwrap_or_else(|| {
            self.children.push((key.to_owned(), Self::default()));
            self.children.len() - 1
        });
        let child = &mut self.children[at].1;
        child.is_read |= is_wanted;
        child
    }

    pub fn root(&self) -> Keys<'_> {
        Keys { tree: Some(self), is_whole: self.is_whole }
    }
}

fn is_digits(key: &str) -> bool {
    !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_digit())
}

/// One place in a record, as the stream sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Keys<'a> {
    tree: Option<&'a KeyTree>,
    is_whole: bool,
}

impl Keys<'_> {
    /// Everything, and in no particular type.
    pub const ALL: Self = Self { tree: None, is_whole: true };

    pub fn child(self, key: &str) -> Self {
        if is_digits(key) {
            return self;
        }
        let found = self.tree.and_then(|tree| tree.children.iter().find(|(known, _)| known == key));
        let tree = found.map(|(_, tree)| tree);
        Self { tree, is_whole: self.is_whole || tree.is_some_and(|tree| tree.is_whole) }
    }

    pub fn is_read(self) -> bool {
        self.is_whole || self.tree.is_some_and(|tree| tree.is_read)
    }

    pub fn is_declared(self) -> bool {
        self.tree.is_some()
    }

    /// The first of `found` that the stream does not declare here, and that looks like a misspelling of `key`.
    pub fn slip<Name: AsRef<str>>(self, key: &str, mut found: impl Iterator<Item = Name>) -> Option<Name> {
        found.find(|name| !self.child(name.as_ref()).is_declared() && is_slip(key, name.as_ref()))
    }

    pub fn wish(self) -> Wish {
        let fields = self.tree.map_or(&[][..], |tree| &tree.fields);
        let all = |test: fn(&Field) -> bool| !fields.is_empty() && fields.iter().all(test);
        Wish {
            is_number: all(|field| field.ty.is_numeric()),
            is_text: all(|field| field.ty == DataType::String),
            needs_value: all(|field| !field.nullable),
        }
    }
}

/// How a value is declared, for one that can be given in several ways: an enum has a name and a number.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Wish {
    pub is_number: bool,
    pub is_text: bool,
    pub needs_value: bool,
}
