//! A JSON event that is to be written by a schema, as `tidemark send` does.

use jiff::tz::TimeZone;
use tidemark_core::Decimal;

use super::logical::Logical;
use crate::json::{Document, Shape};
use crate::number;
use crate::problem::quote_bytes;

/// Nothing is rounded or left out: a value that the schema cannot hold exactly gives `None`.
pub(crate) struct JsonInput<'a, 'n> {
    pub document: Document<'a, 'n>,
    /// For times that name no zone.
    pub zone: &'a TimeZone,
}

impl JsonInput<'_, '_> {
    /// A string's text, or a number or boolean as it is spelled.
    pub fn text(&self, node: usize) -> Option<String> {
        let is_scalar = matches!(self.document.shape(node), Shape::Text | Shape::Number | Shape::Bool);
        (is_scalar && !self.document.is_flawed(node)).then(|| self.document.text(node).into_owned())
    }

    pub fn parse<T: std::str::FromStr>(&self, node: usize) -> Option<T> {
        self.text(node)?.parse().ok()
    }

    pub fn int(&self, node: usize, logical: Logical) -> Option<i64> {
        self.parse(node).or_else(|| logical.to_int(&self.text(node)?, self.zone))
    }

    /// A single, if it prints as the same number.
    pub fn single(&self, node: usize) -> Option<f32> {
        self.parse(node).filter(|single: &f32| single.to_string().parse().ok() == self.parse::<f64>(node))
    }

    /// With no `scale`, it has the least that fits.
    pub fn decimal(&self, node: usize, scale: Option<i32>) -> Option<Decimal> {
        let mut plain = String::new();
        number::respell(&self.text(node)?, b'.', &mut plain)?;
        let at = |scale: i32| {
            let scale = u8::try_from(scale).ok().filter(|scale| *scale <= 38)?;
            Some(Decimal::new(number::exact(&plain, scale)?, scale))
        };
        scale.map_or_else(|| (0..=38).find_map(at), at)
    }

    /// Fails for the first member of an object that is not among `names`.
    pub fn check_keys(&mut self, object: usize, names: &[&str]) -> Result<(), String> {
        let mut keys = self.document.children(object).map(|member| self.document.key(member));
        match keys.find(|key| !names.contains(&&**key)) {
            Some(key) => Err(format!("the schema has no field `{}`", quote_bytes(key.as_bytes()))),
            None => Ok(()),
        }
    }

    pub fn misfit(&self, node: usize) -> String {
        format!("{} is not of the schema's type", quote_bytes(self.document.raw(node)))
    }
}
