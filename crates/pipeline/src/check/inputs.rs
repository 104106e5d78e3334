//! What a job reads. Its expressions are compiled against every column, and then renumbered for the few they use.

use std::collections::BTreeSet;
use std::sync::Arc;

use tidemark_core::expr::Expr;
use tidemark_core::{DataType, Envelope, Field, Schema};

use super::checker::Checker;
use crate::file::{Checked, Item, all};
use crate::sql::{Scope, common_type};
use crate::{Input, Meta, Source, Stream};

/// What a job selects from: one stream, or a union of several by column name.
pub struct Relation {
    pub streams: Vec<Arc<Stream>>,
    /// The streams' columns, then those of the record itself, such as `_topic` and `_offset`.
    pub scope: Scope,
    /// How many of the columns are the streams' own.
    pub own: usize,
}

impl Relation {
    /// From a setting that names a stream or a list of them.
    pub fn union(checker: &mut Checker<'_>, from: &Item) -> Checked<Self> {
        let items = from.non_empty_list()?;
        let streams = all(items.iter().map(|item| checker.stream(item)))?;
        for (index, stream) in streams.iter().enumerate() {
            if streams[..index].iter().any(|earlier| earlier.name == stream.name) {
                return Err(items[index].wrong(format!("`{}` is listed twice", stream.name)));
            }
        }
        Ok(Self::of(streams))
    }

    pub fn of(streams: Vec<Arc<Stream>>) -> Self {
        let mut scope = Scope::default();
        for field in streams.iter().flat_map(|stream| stream.schema.iter()) {
            if !scope.knows(&field.name) {
                add_union_column(&mut scope, field, &streams);
            }
        }
        let own = scope.fields().len();
        let has_op = |stream: &Arc<Stream>| stream.read.records.envelope == Some(Envelope::Debezium);
        let op = Field {
            nullable: !streams.iter().all(has_op),
            ..Field::required(Envelope::OP, DataType::String)
        };
        for field in Meta::ALL.map(Meta::field).into_iter().chain(streams.iter().any(has_op).then_some(op)) {
            if !scope.knows(&field.name) {
                scope.add(field);
            }
        }
        Self { streams, scope, own }
    }

    /// The column that is the event time of every stream.
    pub fn time(&self) -> Option<usize> {
        let mut columns =
            self.streams.iter().map(|stream| self.scope.find(&stream.schema[stream.time?].name));
        let first = columns.next()?;
        first.filter(|_| columns.all(|column| column == first))
    }

    /// The columns that a job passes on by default. An aggregate's `is_final`, `is_deleted` and `version` are left out,
    /// since the job reads only final rows.
    pub fn passed_on(&self) -> impl Iterator<Item = (usize, &Field)> {
        self.scope.fields()[..self.own].iter().enumerate().filter(|(_, field)| {
            !self.streams.iter().any(|stream| {
                let columns = stream.versions.iter().flat_map(|at| [at.is_final, at.is_deleted, at.version]);
                columns.map(|column| &stream.schema[column].name).any(|name| *name == field.name)
            })
        })
    }

    /// Each stream, with only the columns that are used.
    pub fn inputs(&self, used: &UsedColumns) -> Vec<Input> {
        let fields = self.scope.fields();
        let columns = || used.0.range(..fields.len()).copied();
        let schema: Schema = columns().map(|column| fields[column].clone()).collect();
        let input = |stream: &Arc<Stream>| {
            let source = |column: usize| {
                let name = &fields[column].name;
                let meta =
                    Meta::ALL.into_iter().find(|meta| column >= self.own && meta.field().name == *name);
                (stream.read.fields.iter().position(|read| read.field.name == *name))
                    .map(Source::Field)
                    .or(meta.map(Source::Meta))
                    .unwrap_or(Source::Absent)
            };
            Input {
                stream: Arc::clone(stream),
                schema: schema.clone(),
                sources: columns().map(source).collect(),
                final_only: stream.versions.is_some(),
            }
        };
        self.streams.iter().map(input).collect()
    }
}

/// Adds a column of a union, with the common type that it has in all the streams. If there is no such type, that is
/// a mistake only once an expression uses the column.
fn add_union_column(scope: &mut Scope, first: &Field, streams: &[Arc<Stream>]) {
    let mut united = first.clone();
    let mut clash = None;
    for stream in streams {
        let field = stream.schema.iter().find(|field| field.name == first.name);
        united.nullable |= field.is_none_or(|field| field.nullable);
        let ty = field.map_or(united.ty, |field| field.ty);
        match common_type(united.ty, ty) {
            Some(common) => united.ty = common,
            None => {
                clash = Some(format!(
                    "`{}` is of type {ty} in `{}`, but {} in a stream before it",
                    first.name, stream.name, united.ty
                ))
            }
        }
    }
    scope.add(united);
    if let Some(why) = clash {
        scope.refuse(&first.name, why);
    }
}

/// The columns of a row that are kept.
#[derive(Default)]
pub struct UsedColumns(pub BTreeSet<usize>);

impl UsedColumns {
    pub fn note<'a>(&mut self, exprs: impl IntoIterator<Item = &'a mut Expr>) {
        for expr in exprs {
            expr.visit_columns(&mut |column| {
                self.0.insert(*column);
            });
        }
    }

    /// Where a column is once the others are gone.
    pub fn position(&self, column: usize) -> usize {
        self.0.range(..column).count()
    }

    pub fn renumber<'a>(&self, exprs: impl IntoIterator<Item = &'a mut Expr>) {
        for expr in exprs {
            expr.visit_columns(&mut |column| *column = self.position(*column));
        }
    }
}

/// Renumbers expressions for a row that has these columns in this order.
pub fn rearrange<'a>(exprs: impl IntoIterator<Item = &'a mut Expr>, order: &[usize]) {
    for expr in exprs {
        expr.visit_columns(&mut |column| {
            *column = order.iter().position(|kept| kept == column).expect("each column in use has a place");
        });
    }
}
