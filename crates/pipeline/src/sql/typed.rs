//! An expression while it is being built, and the rules for converting between types.

use sqlparser::tokenizer::Span;
use tidemark_core::expr::{ExactOp, Expr, Node, Op};
use tidemark_core::{DataType, EventTime, Value};

use super::exact::ExactTree;
use super::problem::{Compiled, Problem};

#[derive(Clone)]
pub struct Typed {
    /// The expression as fingerprints spell it. `Scope::finish` gives what a job evaluates.
    pub expr: Expr,
    pub exact: ExactTree,
    pub at: Span,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Plain,
    /// The word NULL, which takes any type.
    Null,
    /// A number of seconds that may be added to a time.
    Interval,
}

/// When the result of a call can be null.
#[derive(Clone, Copy)]
pub enum Nulls {
    Never,
    Maybe,
    IfAny,
    IfAll,
}

impl Typed {
    pub fn new(expr: Expr, at: Span) -> Self {
        Self { exact: ExactTree::of(&expr), expr, at, kind: Kind::Plain }
    }

    pub fn literal(value: impl Into<Value<'static>>, at: Span) -> Self {
        let value = value.into();
        let kind = if value.is_null() { Kind::Null } else { Kind::Plain };
        let ty = value.ty().unwrap_or(DataType::String);
        Self { kind, ..Self::new(Expr { ty, nullable: value.is_null(), node: Node::Literal(value) }, at) }
    }

    /// A call on constants is worked out now, so that what would fail on every row fails in the check.
    pub fn call(name: &'static str, op: Op, args: Vec<Self>, ty: DataType, nulls: Nulls) -> Compiled<Self> {
        let at = Span::union_iter(args.iter().map(|arg| arg.at));
        let nullable = match nulls {
            Nulls::Never => false,
            Nulls::Maybe => true,
            Nulls::IfAny => args.iter().any(|arg| arg.expr.nullable),
            Nulls::IfAll => args.iter().all(|arg| arg.expr.nullable),
        };
        let is_constant = !args.is_empty() && args.iter().all(|arg| arg.constant().is_some());
        let (args, exact_args) = args.into_iter().map(|arg| (arg.expr, arg.exact)).unzip();
        let written = if matches!(op, Op::Exact(ExactOp::Widen)) { Op::Cast } else { op.clone() };
        let mut expr = Expr { ty, nullable, node: Node::Call { name, op: written, args } };
        if is_constant {
            let no_row: &[Value<'_>] = &[];
            let value =
                expr.eval(no_row, EventTime::MIN).map_err(|error| Problem::new(at, error.0))?.into_owned();
            expr = Expr { ty, nullable: value.is_null(), node: Node::Literal(value) };
        }
        Ok(Self { exact: ExactTree::call(name, op, exact_args, &expr), expr, at, kind: Kind::Plain })
    }

    pub fn ty(&self) -> DataType {
        self.expr.ty
    }

    pub fn constant(&self) -> Option<&Value<'static>> {
        match &self.expr.node {
            Node::Literal(value) => Some(value),
            _ => None,
        }
    }

    pub fn constant_text(&self, what: &str) -> Compiled<&str> {
        let text = self.constant().and_then(Value::as_str);
        text.ok_or_else(|| self.wrong(format!("{what} must be constant text in single quotes")))
    }

    pub fn constant_int(&self, what: &str, range: std::ops::RangeInclusive<i64>) -> Compiled<i64> {
        match self.constant() {
            Some(Value::Int(number)) if range.contains(number) => Ok(*number),
            _ => Err(self.wrong(format!(
                "{what} must be a constant from {} to {}",
                range.start(),
                range.end()
            ))),
        }
    }

    pub fn wrong(&self, message: impl Into<String>) -> Problem {
        Problem::new(self.at, message)
    }

    /// An implicit conversion, which an operation needs for its argument. Widening a number keeps its exact value,
    /// even if the wider type is float.
    pub fn cast(self, ty: DataType) -> Compiled<Self> {
        let widens = common_type(self.ty(), ty) == Some(ty);
        self.convert(if widens { Op::Exact(ExactOp::Widen) } else { Op::Cast }, ty)
    }

    /// SQL's `CAST`.
    pub fn cast_as_written(self, ty: DataType) -> Compiled<Self> {
        if self.ty() == ty && self.kind != Kind::Null {
            return Ok(Self { exact: self.exact.recast(), kind: Kind::Plain, ..self });
        }
        self.convert(Op::Cast, ty)
    }

    fn convert(mut self, op: Op, ty: DataType) -> Compiled<Self> {
        if self.kind == Kind::Null || self.ty() == ty {
            (self.expr.ty, self.exact.expr.ty) = (ty, ty);
            return Ok(Self { kind: Kind::Plain, ..self });
        }
        let nulls = if self.ty() == DataType::Json { Nulls::Maybe } else { Nulls::IfAny };
        Self::call("cast", op, vec![self], ty, nulls)
    }

    /// Converts it only where SQL needs no `CAST`: to a wider number, and constant text to a time.
    pub fn into_type(self, ty: DataType) -> Compiled<Self> {
        if self.adapts_to(ty) || common_type(self.ty(), ty) == Some(ty) {
            return self.cast(ty);
        }
        let help = match ty {
            DataType::Bool => "write a comparison".into(),
            _ => format!("convert it with CAST(... AS {ty})"),
        };
        Err(self.wrong(format!("this is of type {}, but {ty} is needed here", self.ty())).help(help))
    }

    pub fn into_number(self) -> Compiled<Self> {
        match self.kind {
            Kind::Null => self.cast(DataType::Int),
            _ if self.ty().is_numeric() => Ok(self),
            _ => Err(self.wrong(format!("this is of type {}, but a number is needed here", self.ty()))),
        }
    }

    fn adapts_to(&self, ty: DataType) -> bool {
        self.kind == Kind::Null
            || (ty == DataType::Timestamp && matches!(self.constant(), Some(Value::Str(_))))
    }
}

/// The narrowest type that holds values of both.
pub fn common_type(left: DataType, right: DataType) -> Option<DataType> {
    use DataType::{Decimal, Float, Int};
    match (left, right) {
        _ if left == right => Some(left),
        (Decimal(left), Decimal(right)) => Some(Decimal(left.max(right))),
        (Decimal(scale), Int) | (Int, Decimal(scale)) => Some(Decimal(scale)),
        _ => (left.is_numeric() && right.is_numeric()).then_some(Float),
    }
}

fn shared_type(values: &[Typed]) -> Compiled<DataType> {
    let has_time = values.iter().any(|value| value.ty() == DataType::Timestamp);
    let mut typed =
        values.iter().filter(|it| it.kind != Kind::Null && !(has_time && it.adapts_to(DataType::Timestamp)));
    let first = typed.next().map_or(DataType::String, Typed::ty);
    typed.try_fold(first, |ty, value| {
        common_type(ty, value.ty()).ok_or_else(|| {
            let message = format!("this is of type {}, which does not go with {ty}", value.ty());
            value.wrong(message).help("convert one of them with CAST")
        })
    })
}

/// Gives all the values one type.
pub fn unify(values: Vec<Typed>) -> Compiled<Vec<Typed>> {
    let ty = shared_type(&values)?;
    values.into_iter().map(|value| value.cast(ty)).collect()
}

/// As [`unify`], but any two numbers can be compared as they are, so only constants that stay exact change.
pub fn comparable(values: Vec<Typed>) -> Compiled<Vec<Typed>> {
    let ty = shared_type(&values)?;
    let adapt = |value: Typed| match value.constant() {
        None => Ok(value),
        Some(_) if ty.is_numeric() => Ok(value.clone().cast(ty).unwrap_or(value)),
        Some(_) => value.cast(ty),
    };
    values.into_iter().map(adapt).collect()
}
