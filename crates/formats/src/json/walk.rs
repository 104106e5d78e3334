//! The general path: any record, key by key.

use super::keys::Keys;
use super::scan::{Kind, Scanner, Syntax, Token, unescape};
use super::template::Gap;

#[derive(Debug)]
pub(super) enum Refusal {
    Syntax(Syntax),
    NotObject,
    /// The slot whose key came twice.
    Duplicate(usize),
}

impl From<Syntax> for Refusal {
    fn from(syntax: Syntax) -> Self {
        Self::Syntax(syntax)
    }
}

/// What the last walk saw. Its buffers are kept from record to record.
#[derive(Clone, Debug, Default)]
pub(super) struct Walk {
    /// Undeclared keys, each with the node of its object.
    pub unknown_keys: Vec<(usize, Token)>,
    /// The values, in order: the parts in which another record of this shape may differ.
    pub gaps: Vec<Gap>,
    /// False if a wanted value lies inside another, which a template cannot express.
    pub learnable: bool,
    key: String,
}

impl Walk {
    pub fn record(
        &mut self,
        scanner: &mut Scanner<'_>,
        keys: &Keys,
        slots: &mut [Token],
    ) -> Result<(), Refusal> {
        self.unknown_keys.clear();
        self.gaps.clear();
        self.learnable = true;
        slots.fill(Token::default());
        if scanner.peek() != Some(b'{') {
            scanner.value(0)?;
            scanner.end()?;
            return Err(Refusal::NotObject);
        }
        self.object(scanner, keys, slots, 0, 1)?;
        Ok(scanner.end()?)
    }

    fn object(
        &mut self,
        scanner: &mut Scanner<'_>,
        keys: &Keys,
        slots: &mut [Token],
        parent: usize,
        depth: usize,
    ) -> Result<Token, Refusal> {
        let start = scanner.at;
        scanner.at += 1;
        let mut more = !scanner.eat(b'}');
        while more {
            let key = scanner.key()?;
            let child = match key.kind {
                Kind::Plain => keys.child(parent, &scanner.bytes[key.start + 1..key.end - 1]),
                _ => keys.child(parent, key_text(scanner.bytes, key, &mut self.key).as_bytes()),
            };
            let slot = child.and_then(|child| keys.nodes[child].slot);
            if child.is_none() {
                self.unknown_keys.push((parent, key));
            }
            let value = match child.filter(|child| keys.nodes[*child].has_wanted_child) {
                // A value here that is not an object becomes no gap. It stays in the template's text, so that a
                // record which does have an object here cannot match.
                Some(child) => {
                    self.learnable &= !keys.nodes[child].wanted;
                    match scanner.peek() {
                        Some(b'{') => self.object(scanner, keys, slots, child, depth + 1)?,
                        _ => scanner.value(depth)?,
                    }
                }
                None => {
                    let value = scanner.value(depth)?;
                    self.gaps.push(Gap { value, slot, depth });
                    value
                }
            };
            if let Some(slot) = slot
                && std::mem::replace(&mut slots[slot], value).kind != Kind::Absent
            {
                return Err(Refusal::Duplicate(slot));
            }
            more = scanner.more(b'}')?;
        }
        Ok(Token { start, end: scanner.at, kind: Kind::Nested })
    }
}

pub(super) fn key_text<'a>(record: &'a [u8], key: Token, buffer: &'a mut String) -> &'a str {
    unescape(str::from_utf8(&record[key.start + 1..key.end - 1]).unwrap_or_default(), key.kind, buffer)
}
