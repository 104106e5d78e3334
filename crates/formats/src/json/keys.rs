//! The keys that a stream declares, as a tree, and a slot for each wanted key.
//!
//! The walk over a record notes in each slot where the value of that key is.

use tidemark_core::ReadSpec;

use super::scan::MAX_DEPTH;

#[derive(Clone, Debug, Default)]
pub(super) struct Node {
    pub key: String,
    pub children: Vec<usize>,
    /// Set if a wanted field is this key or lies below it.
    pub slot: Option<usize>,
    /// Whether a wanted field is this key itself.
    pub wanted: bool,
    /// Whether a wanted field lies below it.
    pub has_wanted_child: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Keys {
    /// The record itself is the first.
    pub nodes: Vec<Node>,
    /// The name or dotted path of each slot.
    pub slots: Vec<String>,
}

impl Keys {
    pub fn new(spec: &ReadSpec, wanted: &[usize]) -> Self {
        let mut keys = Self { nodes: vec![Node::default()], slots: Vec::new() };
        for (index, read) in spec.fields.iter().enumerate() {
            let wanted = wanted.contains(&index);
            // A dotted name may also be one flat key, as it is in a CSV header.
            keys.add(&[read.source()], wanted);
            let path: Vec<_> = read.from.iter().flat_map(|from| from.split('.')).collect();
            if (2..=MAX_DEPTH).contains(&path.len()) && !path.contains(&"") {
                keys.add(&path, wanted);
            }
        }
        keys
    }

    fn add(&mut self, path: &[&str], wanted: bool) {
        let mut node = 0;
        for (depth, key) in path.iter().enumerate() {
            self.nodes[node].has_wanted_child |= wanted;
            node = self.child(node, key.as_bytes()).unwrap_or_else(|| {
                let child = self.nodes.len();
                self.nodes.push(Node { key: (*key).to_owned(), ..Node::default() });
                self.nodes[node].children.push(child);
                child
            });
            if wanted {
                self.nodes[node].slot = Some(self.slot(&path[..=depth].join(".")));
            }
        }
        self.nodes[node].wanted |= wanted;
    }

    pub fn slot(&mut self, path: &str) -> usize {
        self.slots.iter().position(|known| known == path).unwrap_or_else(|| {
            self.slots.push(path.to_owned());
            self.slots.len() - 1
        })
    }

    #[inline]
    pub fn child(&self, parent: usize, key: &[u8]) -> Option<usize> {
        self.nodes[parent].children.iter().copied().find(|child| self.nodes[*child].key.as_bytes() == key)
    }

    /// Each object in which a key on the way to `path` is looked for, with that key's node.
    pub fn places<'a>(&'a self, path: &'a str) -> impl Iterator<Item = (usize, &'a Node)> {
        let step = |parent: &mut usize, key: &str| {
            let child = self.child(*parent, key.as_bytes())?;
            Some((std::mem::replace(parent, child), &self.nodes[child]))
        };
        let flat = step(&mut 0, path).filter(|_| path.contains('.'));
        path.split('.').scan(0, step).chain(flat)
    }
}
