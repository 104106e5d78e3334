//! An answer's rows, as JSON or as CSV.

use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use tidemark_core::{Value, text, write_json_string};

use crate::failure::Failure;
use crate::params::Params;

#[derive(Debug, Default)]
pub struct ResultSet {
    /// Names the file of a download.
    pub name: String,
    /// What the JSON says beside the rows.
    pub metadata: Vec<(&'static str, Value<'static>)>,
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value<'static>>>,
}

#[derive(Clone, Copy)]
pub enum Format {
    Json,
    Csv,
}

impl Format {
    pub fn take(params: &mut Params) -> Result<Self, Failure> {
        Ok(if params.either("format", "json", "csv")? { Self::Csv } else { Self::Json })
    }
}

impl ResultSet {
    pub fn respond(&self, format: Format) -> Response {
        let Format::Csv = format else {
            return ([(CONTENT_TYPE, "application/json")], self.json()).into_response();
        };
        let name = self.name.replace(|letter: char| !letter.is_ascii_alphanumeric() && letter != '-', "_");
        let headers = [
            (CONTENT_TYPE, "text/csv; charset=utf-8".to_owned()),
            (CONTENT_DISPOSITION, format!("attachment; filename=\"{name}.csv\"")),
        ];
        (headers, self.csv()).into_response()
    }

    /// Values are spelled as on the topics, so a decimal keeps all its places.
    fn json(&self) -> Vec<u8> {
        let mut out = b"{".to_vec();
        for (name, value) in &self.metadata {
            member(name, value, &mut out);
            out.push(b',');
        }
        out.extend_from_slice(b"\"rows\":[");
        for (index, row) in self.rows.iter().enumerate() {
            out.extend_from_slice(if index == 0 { b"{" } else { b",{" });
            for (index, (name, value)) in self.columns.iter().zip(row).enumerate() {
                out.extend((index > 0).then_some(b','));
                member(name, value, &mut out);
            }
            out.push(b'}');
        }
        out.extend_from_slice(b"]}");
        out
    }

    fn csv(&self) -> Vec<u8> {
        let mut out = csv::Writer::from_writer(Vec::new());
        let heading: Vec<_> = self.columns.iter().map(|name| Value::from(name.clone())).collect();
        for row in [&heading].into_iter().chain(&self.rows) {
            out.write_record(row.iter().map(csv_cell)).expect("rows are as long as the heading");
        }
        out.into_inner().expect("a Vec takes every write")
    }
}

fn member(name: &str, value: &Value<'_>, out: &mut Vec<u8>) {
    write_json_string(name, out);
    out.push(b':');
    value.write_json(out);
}

fn csv_cell(value: &Value<'_>) -> String {
    match value.as_str() {
        Some(cell) => text::escape_formula(cell).into_owned(),
        _ if value.is_null() => String::new(),
        _ => value.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use tidemark_core::Decimal;

    use super::*;

    fn result_set() -> ResultSet {
        let row = |text: &str, number: Value<'static>| vec![text.to_owned().into(), number];
        ResultSet {
            metadata: vec![("truncated", false.into())],
            columns: vec!["name".to_owned(), "sum".to_owned()],
            rows: vec![
                row("=1+1", Decimal::new(-10_i128.pow(24) - 1, 6).into()),
                row(" @a,\"b\"", Value::Null),
            ],
            ..ResultSet::default()
        }
    }

    #[test]
    fn text_is_no_formula_in_csv_but_a_negative_number_stays_one() {
        let expected = "name,sum\n'=1+1,-1000000000000000000.000001\n\"' @a,\"\"b\"\"\",\n";
        assert_eq!(String::from_utf8(result_set().csv()).unwrap(), expected);
    }

    #[test]
    fn json_keeps_every_place() {
        assert_eq!(
            String::from_utf8(result_set().json()).unwrap(),
            r#"{"truncated":false,"rows":[{"name":"=1+1","sum":-1000000000000000000.000001},{"name":" @a,\"b\"","sum":null}]}"#
        );
    }
}
