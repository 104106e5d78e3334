//! A JSON record as a tree. All of it is validated at once, but an object or array is split only when asked.

use std::borrow::Cow;
use std::ops::Range;

use super::error::{DecodeError, Refusal, refuse};
use super::scan::{Kind, Scanner, Syntax, Token, unescape};
use crate::problem::quote_bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Null,
    Bool,
    Number,
    Text,
    Array,
    Object,
}

impl Shape {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool => "true or false",
            Self::Number => "a number",
            Self::Text => "text",
            Self::Array => "an array",
            Self::Object => "an object",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Node {
    key: Token,
    pub value: Token,
    /// How many objects and arrays it stands in.
    pub depth: usize,
    /// Set once it has been split.
    pub children: Option<Range<usize>>,
    /// Whether its value decided where a path leads.
    pub is_inspected: bool,
    /// The column that it goes into, once a template is to be learned.
    pub column: Option<usize>,
}

/// The memory of a [`Document`], which is kept from record to record.
#[derive(Clone, Debug, Default)]
pub(crate) struct Nodes(Vec<Node>);

/// Its values are known by number.
pub(crate) struct Document<'a, 'n> {
    pub bytes: &'a [u8],
    pub(super) nodes: &'n mut Vec<Node>,
}

impl<'a, 'n> Document<'a, 'n> {
    pub const ROOT: usize = 0;

    /// A record that is one object.
    pub fn of_object(bytes: &'a [u8], nodes: &'n mut Nodes) -> Result<Self, Refusal> {
        let mut scanner = Scanner::new(bytes, 0);
        if scanner.starts_array_of_objects() {
            return Err(Refusal::Several);
        }
        if scanner.peek() != Some(b'{') {
            Self::of_value(bytes, nodes)?;
            return Err(refuse!("the record is not a JSON object: {}", quote_bytes(bytes)).into());
        }
        let (mut document, start) = (Self::empty(bytes, nodes), scanner.at);
        document.split(Self::ROOT, &mut scanner).map_err(|syntax| explain(syntax, &scanner))?;
        document.nodes[Self::ROOT].value = Token { start, end: scanner.at, kind: Kind::Nested };
        match scanner.end() {
            Ok(()) => Ok(document),
            Err(_) if matches!(scanner.peek(), Some(b'{' | b'[' | b',')) => Err(Refusal::Several),
            Err(syntax) => Err(explain(syntax, &scanner).into()),
        }
    }

    pub fn of_value(bytes: &'a [u8], nodes: &'n mut Nodes) -> Result<Self, DecodeError> {
        let (document, mut scanner) = (Self::empty(bytes, nodes), Scanner::new(bytes, 0));
        let value = scanner.value(0).and_then(|value| scanner.end().map(|()| value));
        document.nodes[Self::ROOT].value = value.map_err(|syntax| explain(syntax, &scanner))?;
        Ok(document)
    }

    fn empty(bytes: &'a [u8], Nodes(nodes): &'n mut Nodes) -> Self {
        nodes.clear();
        nodes.push(Node::default());
        Self { bytes, nodes }
    }

    /// `scanner` is at the node's opening bracket.
    fn split(&mut self, node: usize, scanner: &mut Scanner<'_>) -> Result<(), Syntax> {
        let close = if self.bytes[scanner.at] == b'{' { b'}' } else { b']' };
        let (first, depth) = (self.nodes.len(), self.nodes[node].depth + 1);
        scanner.at += 1;
        let mut more = !scanner.eat(close);
        while more {
            let key = if close == b'}' { scanner.key()? } else { Token::default() };
            self.nodes.push(Node { key, value: scanner.value(depth)?, depth, ..Node::default() });
            more = scanner.more(close)?;
        }
        self.nodes[node].children = Some(first..self.nodes.len());
        Ok(())
    }

    /// The members of an object or the elements of an array. Any other value has none.
    pub fn children(&mut self, node: usize) -> Range<usize> {
        if self.nodes[node].children.is_none() && matches!(self.shape(node), Shape::Array | Shape::Object) {
            let split = self.split(node, &mut Scanner::new(self.bytes, self.nodes[node].value.start));
            debug_assert!(split.is_ok(), "the whole record was validated");
        }
        self.nodes[node].children.clone().unwrap_or_default()
    }

    pub fn member(&mut self, object: usize, key: &str) -> Result<Option<usize>, DecodeError> {
        let members = if self.shape(object) == Shape::Object { self.children(object) } else { 0..0 };
        let mut found = members.filter(|member| match self.nodes[*member].key {
            Token { kind: Kind::Plain, start, end } => self.bytes[start + 1..end - 1] == *key.as_bytes(),
            _ => self.key(*member) == key,
        });
        match (found.next(), found.next()) {
            (_, Some(_)) => Err(refuse!("the key `{}` appears twice", quote_bytes(key.as_bytes()))),
            (first, None) => Ok(first),
        }
    }

    #[inline]
    pub fn shape(&self, node: usize) -> Shape {
        let value = self.nodes[node].value;
        match (value.kind, self.bytes[value.start]) {
            (Kind::Null, _) => Shape::Null,
            (Kind::Bool, _) => Shape::Bool,
            (_, b'{') => Shape::Object,
            (_, b'[') => Shape::Array,
            (_, b'"') => Shape::Text,
            _ => Shape::Number,
        }
    }

    /// The value as the record spells it.
    pub fn raw(&self, node: usize) -> &'a [u8] {
        &self.bytes[self.nodes[node].value.start..self.nodes[node].value.end]
    }

    /// A member's key with its quotes.
    pub fn raw_key(&self, member: usize) -> &'a [u8] {
        &self.bytes[self.nodes[member].key.start..self.nodes[member].key.end]
    }

    pub fn key(&self, member: usize) -> Cow<'a, str> {
        self.text_of(self.nodes[member].key)
    }

    pub(super) fn has_flawed_key(&self, member: usize) -> bool {
        matches!(self.nodes[member].key.kind, Kind::Flawed(_))
    }

    /// Whether the value is or holds what JSON does not allow, such as `NaN`.
    pub fn is_flawed(&self, node: usize) -> bool {
        matches!(self.nodes[node].value.kind, Kind::Flawed(_))
    }

    /// A string's text, or any other value as it is spelled.
    pub fn text(&self, node: usize) -> Cow<'a, str> {
        self.text_of(self.nodes[node].value)
    }

    fn text_of(&self, token: Token) -> Cow<'a, str> {
        let raw = &self.bytes[token.start..token.end];
        let text = String::from_utf8_lossy(if let [b'"', inside @ .., b'"'] = raw { inside } else { raw });
        match token.kind {
            Kind::Escaped => unescape(&text, token.kind, &mut String::new()).to_owned().into(),
            _ => text,
        }
    }
}

/// Why a record is not JSON, from the scanner that stopped in it.
pub(super) fn explain(syntax: Syntax, scanner: &Scanner<'_>) -> DecodeError {
    match &scanner.bytes[scanner.at..] {
        _ if scanner.bytes.trim_ascii().is_empty() => refuse!("the record is empty"),
        [] => refuse!("not valid JSON: {syntax}, but the record ends after byte {}", scanner.at),
        rest => refuse!("not valid JSON: {syntax} at byte {}: `{}`", scanner.at + 1, quote_bytes(rest)),
    }
}
