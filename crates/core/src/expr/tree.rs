//! An expression as a tree of operations. `eval` evaluates it.

use std::cmp::Ordering;

use super::json::JsonOp;
use super::number::NumberOp;
use super::text::TextOp;
use super::time::TimeOp;
use crate::{DataType, Value};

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
    /// `name` and `args` identify the call in a fingerprint: what `op` holds, such as a compiled pattern, comes from them.
    Call {
        name: &'static str,
        op: Op,
        args: Vec<Expr>,
    },
}

#[derive(Clone, Debug)]
pub enum Op {
    Now,
    Not,
    And,
    Or,
    IsNull,
    Compare(fn(Ordering) -> bool),
    /// Equality in which null equals null.
    Same,
    /// A value, then the least and the greatest that it may be.
    Between,
    /// A value, then what it may equal.
    In,
    /// Pairs of condition and result, then the result for none.
    Case,
    /// A value, pairs of what it may equal and result, then the result for none.
    Switch,
    Coalesce,
    NullIf,
    /// `least` for `Less` and `greatest` for `Greater`. Nulls are skipped.
    Extreme(Ordering),
    /// `concat_ws`: a separator, then texts. Null texts are skipped.
    Join,
    Concat,
    Cast,
    /// A cast that gives null in place of an error.
    TryCast,
    Number(NumberOp),
    Text(TextOp),
    Time(TimeOp),
    Json(JsonOp),
    Exact(ExactOp),
}

#[derive(Clone, Copy, Debug)]
pub enum ExactOp {
    /// The root of an expression with exact parts. Its arguments are the expression as fingerprints spell it,
    /// which is never evaluated, and the same with its exact parts marked.
    Root,
    /// Evaluates its first argument in fractions. Pairs follow: the column of an earlier entry that the
    /// argument depends on, and that entry's expression, in the order of the entries.
    Fractions,
    /// An implicit cast to a wider number. In fractions it does nothing.
    Widen,
}

impl Expr {
    /// The column, if the expression is nothing more.
    pub fn as_column(&self) -> Option<usize> {
        match self.node {
            Node::Column(column) => Some(column),
            _ => None,
        }
    }

    /// Visits each use of a column, which the visitor may renumber.
    pub fn visit_columns(&mut self, visit: &mut dyn FnMut(&mut usize)) {
        match &mut self.node {
            Node::Column(column) => visit(column),
            Node::Literal(_) => {}
            Node::Call { args, .. } => args.iter_mut().for_each(|arg| arg.visit_columns(visit)),
        }
    }
}
