//! Statements, with names quoted and values bound.

use tidemark_core::{DataType, EventTime};

/// A statement and its values, which the server binds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sql {
    pub text: String,
    pub(crate) values: Vec<String>,
}

impl Sql {
    /// Takes a value, and gives the placeholder that stands for it in the text.
    pub fn bind(&mut self, value: impl ToString, ty: &str) -> String {
        self.values.push(value.to_string());
        format!("{{p{}:{ty}}}", self.values.len() - 1)
    }

    pub fn bind_time(&mut self, time: EventTime) -> String {
        format!("fromUnixTimestamp64Micro({}, 'UTC')", self.bind(time.0, "Int64"))
    }

    pub fn with_text(self, text: String) -> Self {
        Self { text, ..self }
    }
}

impl From<String> for Sql {
    fn from(text: String) -> Self {
        Self { text, values: Vec::new() }
    }
}

/// The name of a database, table or column.
pub fn identifier(name: &str) -> String {
    quote(name, '`')
}

/// A string, for definitions, where nothing can be bound.
pub fn literal(text: &str) -> String {
    quote(text, '\'')
}

fn quote(text: &str, mark: char) -> String {
    format!("{mark}{}{mark}", text.replace('\\', r"\\").replace(mark, &format!(r"\{mark}")))
}

/// The type that holds every value of `ty`, spelled as `system.columns` spells it.
pub fn column_type(ty: DataType) -> String {
    match ty {
        DataType::String | DataType::Json => "String".to_owned(),
        DataType::Int => "Int64".to_owned(),
        DataType::Float => "Float64".to_owned(),
        DataType::Bool => "Bool".to_owned(),
        DataType::Decimal(scale) => format!("Decimal(38, {scale})"),
        DataType::Timestamp => "DateTime64(6, 'UTC')".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_ends_its_own_quotes() {
        assert_eq!(identifier(r"a`b\"), r"`a\`b\\`");
        assert_eq!(literal(r"\'; DROP TABLE x"), r"'\\\'; DROP TABLE x'");
    }
}
