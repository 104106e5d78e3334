//! A writer's `.proto` file and its imports. Messages and enums are known by number.

// Without the parser nothing makes a schema.
#![cfg_attr(not(feature = "protobuf"), allow(dead_code))]

#[derive(Debug, Default)]
pub(crate) struct Schema {
    pub messages: Vec<Message>,
    /// The number and name of each value.
    pub enums: Vec<Vec<(i32, String)>>,
    /// The file's own outermost messages, in its order.
    pub outermost: Vec<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Message {
    /// With its package and the messages around it.
    pub name: String,
    /// In the order of their numbers.
    pub fields: Vec<Field>,
    pub nested: Vec<usize>,
    pub meaning: Meaning,
}

/// What a well-known message stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Meaning {
    #[default]
    Object,
    /// An entry of a map: the key, then the value.
    Entry,
    /// The value of its only field: the wrappers, `Struct` and `ListValue`.
    Wrapper,
    /// `Value`: whichever of its fields is set.
    Choice,
    Timestamp,
    /// A number of seconds.
    Duration,
    Date,
    /// Confluent's: bytes, precision and scale.
    Decimal,
    /// Its amount, for a field that is a number.
    Money,
}

#[derive(Debug)]
pub(crate) struct Field {
    pub name: String,
    pub number: u32,
    pub kind: Kind,
    pub presence: Presence,
    pub oneof: Option<i32>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Presence {
    /// Left out, it is its zero.
    Implicit,
    /// Left out, it is null, or the `default` that proto2 may give.
    Optional(Option<String>),
    Repeated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Double,
    Float,
    Int32,
    Int64,
    Uint32,
    Uint64,
    Sint32,
    Sint64,
    Fixed32,
    Fixed64,
    Sfixed32,
    Sfixed64,
    Bool,
    String,
    Bytes,
    Enum(usize),
    /// `google.protobuf.NullValue`.
    Null,
    Message(usize),
}

impl Schema {
    /// The message of this name, with or without its package, or else the file's first.
    pub fn message(&self, name: Option<&str>) -> Result<usize, String> {
        let Some(name) = name.map(|name| name.trim_start_matches('.')) else {
            return self.outermost.first().copied().ok_or_else(|| "it has no message".to_owned());
        };
        let exact = self.messages.iter().position(|message| message.name == name);
        let ending = format!(".{name}");
        exact
            .or_else(|| self.outermost.iter().copied().find(|at| self.messages[*at].name.ends_with(&ending)))
            .ok_or_else(|| format!("it has no message `{name}`, only {}", self.outermost_names()))
    }

    pub fn outermost_names(&self) -> String {
        Vec::from_iter(self.outermost.iter().map(|at| self.messages[*at].name.as_str())).join(", ")
    }

    /// The place of a message in its file, as a registry's records give it.
    pub fn indexes(&self, message: usize) -> Option<Vec<usize>> {
        if let Some(index) = self.outermost.iter().position(|at| *at == message) {
            return Some(vec![index]);
        }
        let place = |(parent, outer): (usize, &Message)| {
            Some((parent, outer.nested.iter().position(|at| *at == message)?))
        };
        let (parent, index) = self.messages.iter().enumerate().find_map(place)?;
        Some([self.indexes(parent)?, vec![index]].concat())
    }

    pub fn is_map(&self, field: &Field) -> bool {
        let is_entry = matches!(field.kind, Kind::Message(at) if self.messages[at].meaning == Meaning::Entry);
        is_entry && field.presence == Presence::Repeated
    }
}
