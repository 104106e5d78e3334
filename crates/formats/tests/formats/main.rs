//! The crate as its callers see it: bytes in, rows or reasons out.

#[cfg(feature = "protobuf")]
mod allocations;
#[cfg(feature = "protobuf")]
mod binary;
#[cfg(feature = "columnar")]
mod columnar;
mod files;
mod fuzz;
mod logs;
mod packs;
mod paths;
mod records;
mod stream;
mod times;

use tidemark_core::{Column, DataType, Field, ReadField, ReadSpec, Schema, write_json_object};
use tidemark_formats::JsonDecoder;

/// Fields from lines such as `revenue decimal(6)? from=a.b format=%Y`, joined by `; `.
fn spec(fields: &str) -> ReadSpec {
    let field = |line: &str| {
        let mut words = line.splitn(3, ' ');
        let (name, ty, setting) = (words.next().unwrap(), words.next().unwrap(), words.next());
        let simple = [
            DataType::String,
            DataType::Int,
            DataType::Float,
            DataType::Bool,
            DataType::Timestamp,
            DataType::Json,
        ];
        let mut types = simple.into_iter().chain((0..=18).map(DataType::Decimal));
        let found = types.find(|known| known.to_string() == ty.trim_end_matches('?')).unwrap();
        let setting = |name| setting.and_then(|setting| setting.strip_prefix(name)).map(str::to_owned);
        let field = Field { name: name.into(), ty: found, nullable: ty.ends_with('?') };
        ReadField { field, from: setting("from="), format: setting("format=") }
    };
    ReadSpec {
        fields: fields.split_terminator("; ").map(field).collect(),
        ..ReadSpec::plain(&Schema::default())
    }
}

/// Decodes every field of a spec.
struct Rows {
    schema: Schema,
    decoder: JsonDecoder,
    columns: Vec<Column>,
}

impl Rows {
    fn new(spec: &ReadSpec) -> Self {
        let (schema, wanted) = (spec.schema(), Vec::from_iter(0..spec.fields.len()));
        let columns = schema.iter().map(|field| Column::new(field.ty)).collect();
        Self { schema, decoder: JsonDecoder::new(spec, &wanted), columns }
    }

    /// The row as Tidemark would write it, or the reason. Holds the decoder to all columns or none.
    fn decode(&mut self, record: &[u8]) -> Result<String, String> {
        let before = self.columns.first().map_or(0, Column::len);
        // An allocation of the exact size lets a memory checker see any read past the end.
        let result = self.decoder.decode(&Box::<[u8]>::from(record), &mut self.columns);
        assert!(self.columns.iter().all(|column| column.len() == before + usize::from(result.is_ok())));
        result.map_err(|error| error.to_string())?;
        let values: Vec<_> = self.columns.iter().map(|column| column.get(before)).collect();
        let mut json = Vec::new();
        write_json_object(&self.schema, &values[..], &mut json);
        Ok(String::from_utf8(json).unwrap())
    }
}

/// An `expected` that opens with `!` is a part of the reason. The second pass takes the fast path.
#[track_caller]
fn check(spec: &ReadSpec, record: &str, expected: &str) {
    let mut rows = Rows::new(spec);
    for _ in 0..2 {
        match (rows.decode(record.as_bytes()), expected.strip_prefix('!')) {
            (Err(reason), Some(part)) => assert!(reason.contains(part), "{record}: {reason}"),
            (result, _) => assert_eq!(result.as_deref(), Ok(expected), "{record}"),
        }
    }
}

/// Checks JSON values as the one field of a spec, which is named `x`.
#[track_caller]
fn check_values(spec: &ReadSpec, cases: &[(&str, &str)]) {
    for (value, expected) in cases {
        let row = format!(r#"{{"x":{expected}}}"#);
        check(spec, &format!(r#"{{"x":{value}}}"#), if expected.starts_with('!') { expected } else { &row });
    }
}
