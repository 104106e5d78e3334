//! The fields that are not in a record's value: headers, and those that `expr` computes.

use std::collections::BTreeSet;

use tidemark_core::expr::{Expr, cast};
use tidemark_core::{Column, DataType, EventTime, Field, FieldSource, ReadSpec, Row, Value};

use super::headers::Headers;
use crate::binary::Scalar;
use crate::json::{DecodeError, Target, refuse};
use crate::problem::{Problem, quote_bytes};
use crate::scalar::ScalarReader;
use crate::similar_names::is_slip;
use crate::time::YEARS;

enum Filler {
    Header(String, Box<Target>),
    Computed(Expr),
}

/// Holds one record's rows, with all fields that the wanted ones need, and copies the wanted ones out.
pub(super) struct Outside {
    /// The fields of the record's value, as indexes into the stream's. Theirs are the first of `columns`.
    pub from_value: Vec<usize>,
    columns: Vec<Column>,
    /// One for each further column. An expression's columns come before its own.
    fillers: Vec<(Field, Filler)>,
    /// The column of each wanted field.
    wanted: Vec<usize>,
    header_names: Vec<String>,
}

impl Outside {
    /// `None` if each wanted field is in the record's value.
    pub fn new(spec: &ReadSpec, wanted: &[usize]) -> Option<Self> {
        let source = |field: usize| spec.outside(&spec.fields[field]);
        wanted.iter().find_map(|field| source(*field))?;
        let mut needed = BTreeSet::from_iter(wanted.iter().copied());
        for field in (0..spec.fields.len()).rev() {
            if let Some(FieldSource::Computed { expr, .. }) =
                source(field).filter(|_| needed.contains(&field))
            {
                expr.clone().visit_columns(&mut |column| _ = needed.insert(*column));
            }
        }
        let (from_value, others): (Vec<_>, Vec<_>) =
            needed.into_iter().partition(|field| source(*field).is_none());
        let order = [&from_value[..], &others].concat();
        let place = |field: usize| order.iter().position(|other| *other == field).unwrap_or_default();
        let filler = |field: &usize| {
            let read = &spec.fields[*field];
            let filler = match source(*field)?.clone() {
                FieldSource::Header(name) => {
                    Filler::Header(name, Box::new(Target::new(ScalarReader::new(read, spec))))
                }
                FieldSource::Computed { mut expr, .. } => {
                    expr.visit_columns(&mut |column| *column = place(*column));
                    Filler::Computed(expr)
                }
            };
            Some((read.field.clone(), filler))
        };
        Some(Self {
            columns: order.iter().map(|field| Column::new(spec.fields[*field].field.ty)).collect(),
            fillers: others.iter().filter_map(filler).collect(),
            wanted: wanted.iter().map(|field| place(*field)).collect(),
            header_names: spec.header_names().map(str::to_owned).collect(),
            from_value,
        })
    }

    /// Empty columns for the fields of the next record's value.
    pub fn begin(&mut self) -> &mut [Column] {
        self.columns.iter_mut().for_each(|column| column.truncate(0));
        &mut self.columns[..self.from_value.len()]
    }

    /// Appends the record's rows to `out`. After an error some of them may be there.
    pub fn finish(
        &mut self,
        rows: usize,
        headers: &dyn Headers,
        out: &mut [Column],
    ) -> Result<(), DecodeError> {
        for (at, (field, filler)) in self.fillers.iter_mut().enumerate() {
            let (above, own) = self.columns.split_at_mut(self.from_value.len() + at);
            for row in 0..rows {
                match filler {
                    Filler::Header(..) if row > 0 => repeat_first(&mut own[0]),
                    Filler::Header(name, target) => {
                        header((name, &self.header_names), headers, target, &mut own[0])
                            .map_err(|why| refuse!("field `{}`: the header `{name}` {why}", field.name))?
                    }
                    Filler::Computed(expr) => compute(expr, field, &RowOf(above, row), &mut own[0])
                        .map_err(|why| refuse!("field `{}`: {why}", field.name))?,
                }
                if own[0].bytes() > tidemark_core::expr::MAX_TEXT_BYTES {
                    return Err(refuse!(
                        "field `{}`: its values in the event's rows are too large together",
                        field.name
                    ));
                }
            }
        }
        for (column, out) in self.wanted.iter().map(|column| &self.columns[*column]).zip(out) {
            if column.ty() == out.ty() {
                out.append(column);
                continue;
            }
            for row in 0..rows {
                out.push(&cast(column.get(row), out.ty()).map_err(|error| refuse!("{error}"))?);
            }
        }
        Ok(())
    }
}

struct RowOf<'a>(&'a [Column], usize);

impl Row for RowOf<'_> {
    fn get(&self, column: usize) -> Value<'_> {
        self.0[column].get(self.1)
    }
}

fn repeat_first(column: &mut Column) {
    let value = column.get(0).into_owned();
    column.push(&value);
}

fn header(
    (name, declared): (&str, &[String]),
    headers: &dyn Headers,
    target: &mut Target,
    column: &mut Column,
) -> Result<(), String> {
    let Some(bytes) = headers.get(name) else {
        let mut slip = None;
        headers.visit(&mut |found, _| {
            let found = str::from_utf8(found).unwrap_or_default();
            slip = slip
                .or((is_slip(name, found) && !declared.iter().any(|known| known == found)).then_some(found));
        });
        if let Some(found) = slip {
            return Err(format!("is absent, but the record has `{}`", quote_bytes(found.as_bytes())));
        }
        return target.reader.nullable.then(|| column.push_null()).ok_or_else(|| "is missing".to_owned());
    };
    let scalar = if target.reader.ty == DataType::Json { Scalar::Json(bytes) } else { Scalar::Text(bytes) };
    let scalar = if target.reader.ty == DataType::String { Scalar::Bytes(bytes) } else { scalar };
    scalar.push(target, column).ok_or_else(|| {
        let problem = target.reader.text(&String::from_utf8_lossy(bytes)).err().unwrap_or(Problem::NotText);
        format!("is \"{}\", which {problem}", quote_bytes(bytes))
    })
}

fn compute(expr: &Expr, field: &Field, row: &RowOf<'_>, column: &mut Column) -> Result<(), String> {
    // The pipeline's check refuses `now()` here.
    match expr.eval(row, EventTime(0)).map_err(|error| error.to_string())? {
        Value::Null if !field.nullable => return Err(format!("`expr` gives null, which {}", Problem::Null)),
        Value::Timestamp(time) if !YEARS.contains(&time.0) => {
            return Err(format!("{time} {}", Problem::OutOfYears));
        }
        value => column.push(&value),
    }
    Ok(())
}
