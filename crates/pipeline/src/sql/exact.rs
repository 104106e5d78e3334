//! Finds the operations that must see a quotient as a fraction and not as its float: roundings and comparisons.
//!
//! Each expression is built as two trees. In the written tree, constants are worked out as floats. Fingerprints spell
//! that tree, so it must never change. In the [`ExactTree`] beside it, constants keep all their digits, and each such
//! operation is marked by an [`ExactOp::Fractions`] around it. A job evaluates the second tree only if it has a mark.

use std::collections::BTreeSet;

use tidemark_core::DataType;
use tidemark_core::expr::{ExactOp, Expr, Node, NumberOp, Op};

/// Whether a value can be computed exactly, from the most exact to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precision {
    /// It is an int or a decimal, perhaps widened, or it is no number.
    Exact,
    /// Its type is float, but it is made of ints and decimals alone.
    Quotient,
    /// It is exact in some rows and a float in others, as a `coalesce` may be.
    Mixed,
    Float,
}

impl Precision {
    pub fn of(ty: DataType) -> Self {
        if ty == DataType::Float { Self::Float } else { Self::Exact }
    }
}

/// An expression in which no constant has lost digits, and the operations that need fractions are marked.
#[derive(Clone)]
pub struct ExactTree {
    pub expr: Expr,
    pub precision: Precision,
    has_marks: bool,
}

/// For a column that an earlier entry computes as a fraction: a reference to the column, and that entry's expression.
type EntryOf<'a> = &'a dyn Fn(usize) -> Option<[Expr; 2]>;

impl ExactTree {
    pub fn new(expr: Expr, precision: Precision) -> Self {
        Self { expr, precision, has_marks: false }
    }

    /// A value that is no more exact than its type.
    pub fn of(expr: &Expr) -> Self {
        Self::new(expr.clone(), Precision::of(expr.ty))
    }

    /// `written` is the same call in the tree that fingerprints spell. It is a literal if it was worked out.
    pub fn call(name: &'static str, op: Op, args: Vec<Self>, written: &Expr) -> Self {
        let (precision, is_marked) =
            (precision(&op, &args, written.ty), needs_fractions(&op, &args, written.ty));
        let has_marks = args.iter().any(|arg| arg.has_marks);
        let is_whole = precision == Precision::of(written.ty);
        if matches!(written.node, Node::Literal(_)) && is_whole && !is_marked && !has_marks {
            return Self::of(written);
        }
        let node = Node::Call { name, op, args: args.into_iter().map(|arg| arg.expr).collect() };
        let exact =
            Self { expr: Expr { ty: written.ty, nullable: written.nullable, node }, precision, has_marks };
        if is_marked { exact.marked() } else { exact }
    }

    /// The expression under an explicit `CAST` to the type that it has already. Such a cast can still round.
    pub fn recast(self) -> Self {
        let written = self.expr.clone();
        match self.precision {
            Precision::Exact if written.ty != DataType::Float && !self.is_computed() => self,
            _ => Self::call("cast", Op::Cast, vec![self], &written),
        }
    }

    fn marked(self) -> Self {
        Self { expr: wrap(ExactOp::Fractions, vec![self.expr]), has_marks: true, ..self }
    }

    /// Whether evaluating it in fractions could give more than evaluating it by its types.
    fn is_computed(&self) -> bool {
        match (self.precision, &self.expr.node) {
            (Precision::Float, _) => false,
            (Precision::Exact, Node::Call { op, .. }) => self.expr.ty.is_numeric() && passes_fractions(op),
            (precision, _) => precision != Precision::Exact,
        }
    }

    /// What a job evaluates for `written`.
    pub fn finish(&self, written: Expr, entry_of: EntryOf<'_>) -> Expr {
        if !self.has_marks {
            return written;
        }
        let mut marked = self.expr.clone();
        add_entries(&mut marked, entry_of);
        wrap(ExactOp::Root, vec![written, marked])
    }
}

/// A call of `op`, with the type of its first argument.
fn wrap(op: ExactOp, args: Vec<Expr>) -> Expr {
    let Expr { ty, nullable, .. } = args[0];
    Expr { ty, nullable, node: Node::Call { name: "exact", op: Op::Exact(op), args } }
}

/// An expression without what [`ExactTree::finish`] has added.
pub fn as_written(expr: &Expr) -> &Expr {
    match &expr.node {
        Node::Call { op: Op::Exact(ExactOp::Root), args, .. } => &args[0],
        _ => expr,
    }
}

fn is_arithmetic(op: &Op) -> bool {
    matches!(op, Op::Number(op) if !matches!(op, NumberOp::Power | NumberOp::Float(_)))
}

fn is_choice(op: &Op) -> bool {
    matches!(op, Op::Case | Op::Switch | Op::Coalesce | Op::NullIf | Op::Extreme(_))
}

fn passes_fractions(op: &Op) -> bool {
    is_arithmetic(op) || is_choice(op) || matches!(op, Op::Exact(_))
}

/// Whether it makes an int, a decimal or a time of a number, or drops its places.
pub fn rounds(op: &Op, ty: DataType) -> bool {
    match op {
        Op::Cast | Op::TryCast => matches!(ty, DataType::Int | DataType::Decimal(_) | DataType::Timestamp),
        _ => matches!(op, Op::Number(NumberOp::Round | NumberOp::Floor | NumberOp::Ceil)),
    }
}

fn precision(op: &Op, args: &[ExactTree], ty: DataType) -> Precision {
    let each = || args.iter().map(|arg| arg.precision);
    let worst = each().max().unwrap_or(Precision::Exact);
    match op {
        _ if ty != DataType::Float || !passes_fractions(op) => Precision::of(ty),
        Op::Number(NumberOp::Divide) => worst.max(Precision::Quotient),
        _ if is_choice(op) && each().any(|precision| precision != Precision::Float) => {
            worst.min(Precision::Mixed)
        }
        _ => worst,
    }
}

fn needs_fractions(op: &Op, args: &[ExactTree], ty: DataType) -> bool {
    if rounds(op, ty) {
        return args[0].is_computed();
    }
    // These turn a quotient into a truth value, an int or a choice, so a float's last digit would decide.
    let decides = match op {
        Op::Compare(_) | Op::Same | Op::Between | Op::In | Op::NullIf => true,
        Op::Switch => args[0].precision == Precision::Quotient || ty != DataType::Float,
        _ => is_arithmetic(op) && ty != DataType::Float,
    };
    decides && args.iter().map(|arg| arg.precision).max() == Some(Precision::Quotient)
}

/// Hands each outermost mark the earlier entries that it depends on, since their columns hold only floats.
fn add_entries(expr: &mut Expr, entry_of: EntryOf<'_>) {
    let Node::Call { op, args, .. } = &mut expr.node else { return };
    if !matches!(op, Op::Exact(ExactOp::Fractions)) {
        return args.iter_mut().for_each(|arg| add_entries(arg, entry_of));
    }
    let mut waiting = BTreeSet::new();
    args[0].visit_columns(&mut |column| _ = waiting.insert(*column));
    let mut entries = Vec::new();
    // An entry uses only columns before its own, so from the last one down each comes up once.
    while let Some(column) = waiting.pop_last() {
        let Some([reference, mut entry]) = entry_of(column) else { continue };
        entry.visit_columns(&mut |column| _ = waiting.insert(*column));
        entries.push([reference, entry]);
    }
    args.extend(entries.into_iter().rev().flatten());
}
