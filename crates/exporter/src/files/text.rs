//! JSON Lines and CSV, with values spelled as on a topic.

use tidemark_core::text::escape_formula;
use tidemark_core::{Batch, Field, Value, write_json_object};

pub fn json_lines(fields: &[Field], batch: &Batch, rows: &[usize]) -> Vec<u8> {
    let mut out = Vec::new();
    for row in rows {
        write_json_object(fields, &batch.row(*row), &mut out);
        out.push(b'\n');
    }
    out
}

/// Text is always in quotes and null never is, which is how readers tell null from empty text.
pub fn csv(fields: &[Field], batch: &Batch, rows: &[usize], escape_formulas: bool) -> Vec<u8> {
    let mut out = Vec::new();
    line(fields.iter().map(|field| field.name.as_str().into()), escape_formulas, &mut out);
    for row in rows {
        line(batch.row(*row).values(), escape_formulas, &mut out);
    }
    out
}

fn line<'a>(values: impl Iterator<Item = Value<'a>>, escape_formulas: bool, out: &mut Vec<u8>) {
    let start = out.len();
    for (column, value) in values.enumerate() {
        if column > 0 {
            out.push(b',');
        }
        match value {
            Value::Null => {}
            Value::Str(text) | Value::Json(text) => {
                let text = if escape_formulas { escape_formula(&text) } else { text.as_ref().into() };
                out.push(b'"');
                out.extend_from_slice(text.replace('"', "\"\"").as_bytes());
                out.push(b'"');
            }
            Value::Timestamp(time) => time.write(out),
            other => other.write_json(out),
        }
    }
    // Readers skip an empty line, and the row would be lost.
    out.extend_from_slice(if out.len() == start { b"\"\"\n" } else { b"\n" });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let spelled = |values: &[Value<'_>], escape| {
            let mut out = Vec::new();
            line(values.iter().cloned(), escape, &mut out);
            String::from_utf8(out).unwrap()
        };
        let row = ["=1+1".into(), "-5".into(), Value::Int(-5), Value::Null, "".into(), "a,\"b\"\n".into()];
        assert_eq!(spelled(&row, true), "\"'=1+1\",\"-5\",-5,,\"\",\"a,\"\"b\"\"\n\"\n");
        assert!(spelled(&row, false).starts_with("\"=1+1\","));
        assert_eq!(spelled(&[Value::Null], true), "\"\"\n");
    }
}
