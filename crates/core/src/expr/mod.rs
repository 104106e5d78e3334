//! Typed expressions, compiled once and evaluated a row at a time.

use crate::{DataType, EventTime, Row, Value};

/// Why an expression failed on one row. The text names the value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct EvalError(pub String);

/// Always gives a value of exactly `ty`, or null if it is `nullable`.
#[derive(Clone, Debug)]
pub struct Expr {
    pub ty: DataType,
    pub nullable: bool,
    pub node: Node,
}

#[derive(Clone, Debug)]
pub enum Node {
    Column(usize),
    Literal(Value<'static>),
}

impl Expr {
    /// The column, if the expression is nothing more.
    pub fn as_column(&self) -> Option<usize> {
        match self.node {
            Node::Column(column) => Some(column),
            _ => None,
        }
    }

    pub fn eval<'a, R: Row + ?Sized>(&'a self, row: &'a R, _now: EventTime) -> Result<Value<'a>, EvalError> {
        Ok(match &self.node {
            Node::Column(column) => row.get(*column),
            Node::Literal(value) => value.borrowed(),
        })
    }

    /// Whether a condition is true; null is not.
    pub fn holds<R: Row + ?Sized>(&self, row: &R, now: EventTime) -> Result<bool, EvalError> {
        Ok(self.eval(row, now)? == Value::Bool(true))
    }
}
