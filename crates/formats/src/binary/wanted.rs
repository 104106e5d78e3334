//! The fields that a plan is compiled for.

use tidemark_core::{DataType, PathStep, ReadSpec};

use crate::keys::Keys;

/// A wanted field, with what is left of its path.
#[derive(Clone, Debug)]
pub(crate) struct Wanted {
    pub column: usize,
    keys: Vec<String>,
    source: String,
    pub ty: DataType,
    pub is_optional: bool,
}

impl Wanted {
    /// `None` unless keys alone lead to each field.
    pub fn all(spec: &ReadSpec, wanted: &[usize]) -> Option<Vec<Self>> {
        let field = |(column, index): (usize, &usize)| {
            let read = &spec.fields[*index];
            let key = |step| if let PathStep::Key(key) = step { Some(key) } else { None };
            let keys = read.path().0.into_iter().map(key).collect::<Option<_>>()?;
            Some(Self {
                column,
                keys,
                source: read.source().to_owned(),
                ty: read.field.ty,
                is_optional: read.field.nullable,
            })
        };
        let is_plain = spec.records.each.is_none() && spec.records.envelope.is_none();
        wanted.iter().enumerate().map(field).collect::<Option<_>>().filter(|_| is_plain)
    }

    /// Whether the path ends here.
    pub fn has_arrived(&self) -> bool {
        self.keys.is_empty()
    }

    /// Those whose next key is `name`, one step on.
    pub fn below(wanted: &[Self], name: &str) -> Vec<Self> {
        let below = wanted.iter().filter(|field| field.keys.first().is_some_and(|key| key == name));
        below.map(|field| Self { keys: field.keys[1..].to_vec(), ..field.clone() }).collect()
    }

    /// The columns of those that a record with these names lacks. `None` if one of them cannot simply be null.
    pub fn absent(wanted: &[Self], names: &[&str], keys: Keys<'_>) -> Option<Vec<usize>> {
        let absent =
            wanted.iter().filter(|field| field.keys.first().is_none_or(|key| !names.contains(&&**key)));
        let column = |field: &Self| {
            let is_slip =
                [field.keys.first()?, &field.source].iter().any(|key| keys.slip(key, names.iter()).is_some());
            (field.is_optional && !is_slip).then_some(field.column)
        };
        absent.map(column).collect()
    }
}
