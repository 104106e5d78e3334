//! Works out from an aggregate's plan which of its figures can be had for many stored rows at once.
//!
//! Counts, sums and extremes roll up. So does a mean whose count is stored. A `select` entry is then
//! evaluated on those, exactly as the aggregator would for one larger group.

use tidemark_clickhouse::{Table, identifier};
use tidemark_core::expr::{Expr, Node};
use tidemark_core::{DataType, Field};
use tidemark_pipeline::{Aggregate, Call, Function};

use super::model::{Dataset, Mean, Metric, Rollup, Source, Term, slots_of};

pub fn dataset(aggregate: &Aggregate, table: Table) -> Dataset {
    let first_dimension = if aggregate.window.is_some() { 2 } else { 0 };
    let first_call = first_dimension + aggregate.by.len();
    let first_select = first_call + aggregate.calls.len();
    let fields = &table.stream.schema[first_call..][..aggregate.select.len()];
    let stored = StoredCalls { aggregate, first_call, fields };

    let mut terms = Vec::new();
    let mut rollups = vec![Rollup::None; first_select + fields.len()];
    for (slot, call) in (first_call..).zip(&aggregate.calls) {
        if let Some((sql, rollup)) = stored.roll_up(call) {
            terms.push(Term { sql, ty: call.ty, slot });
            rollups[slot] = rollup;
        }
    }
    let means =
        (first_call..).zip(&aggregate.calls).filter_map(|(slot, call)| stored.mean(slot, call)).collect();
    let mut metrics = Vec::new();
    for (slot, (entry, field)) in (first_select..).zip(aggregate.select.iter().zip(fields)) {
        let rolls_up = slots_of(entry).iter().all(|&slot| rollups[slot] != Rollup::None);
        if rolls_up {
            rollups[slot] = entry.as_column().map_or(Rollup::Formula, |same| rollups[same]);
        } else {
            let sql = format!("if(count() = 1, any({}), NULL)", identifier(&field.name));
            terms.push(Term { sql, ty: field.ty, slot });
        }
        let formula = rolls_up.then(|| entry.clone());
        metrics.push(Metric { field: field.clone(), rollup: rollups[slot], slot, formula });
    }

    let dimensions = table.stream.schema[first_dimension..first_call].to_vec();
    let names = dimensions.iter().map(|field| field.name.clone()).collect();
    Dataset {
        name: table.name.clone(),
        dimensions,
        metrics,
        means,
        window: aggregate.window.clone(),
        sources: vec![Source { finality_table: table.clone(), table, dimensions: names, terms }],
        slots: rollups.len(),
    }
}

/// The calls whose results are in the table as they are.
struct StoredCalls<'a> {
    aggregate: &'a Aggregate,
    first_call: usize,
    fields: &'a [Field],
}

impl StoredCalls<'_> {
    fn roll_up(&self, call: &Call) -> Option<(String, Rollup)> {
        let column = |function| Some(self.name(self.entry(function, call.argument.as_ref(), call)?));
        Some(match call.function {
            Function::Count => (format!("sum({})", column(Function::Count)?), Rollup::Sum),
            Function::Sum => (exact_sum(&column(Function::Sum)?, call), Rollup::Sum),
            Function::Min => (format!("min({})", column(Function::Min)?), Rollup::Min),
            Function::Max => (format!("max({})", column(Function::Max)?), Rollup::Max),
            Function::Avg => {
                let count = self.name(self.divisor(call)?);
                let sum = match column(Function::Sum) {
                    Some(sum) => format!("toFloat64({})", exact_sum(&sum, call)),
                    None => format!("sum({} * {count})", column(Function::Avg)?),
                };
                (format!("{sum} / nullIf(sum({count}), 0)"), Rollup::Formula)
            }
            _ => return None,
        })
    }

    /// Where the sum and the count of a mean of ints or decimals are, if both are stored.
    fn mean(&self, slot: usize, call: &Call) -> Option<Mean> {
        let argument = call.argument.as_ref().filter(|_| call.function == Function::Avg)?;
        let sum =
            self.entry(Function::Sum, Some(argument), call).filter(|_| argument.ty != DataType::Float)?;
        let [sum, count] = [sum, self.divisor(call)?].map(|entry| self.aggregate.select[entry].as_column());
        Some(Mean { slot, sum: sum?, count: count? })
    }

    /// The entry that counts the values of a mean.
    fn divisor(&self, mean: &Call) -> Option<usize> {
        // `count(*)` is the mean's divisor only where no argument can be null.
        let rows = || self.entry(Function::Count, None, mean);
        let never_null = mean.argument.as_ref().is_some_and(|argument| !argument.nullable);
        self.entry(Function::Count, mean.argument.as_ref(), mean).or_else(|| rows().filter(|_| never_null))
    }

    fn name(&self, entry: usize) -> String {
        identifier(&self.fields[entry].name)
    }

    /// The entry that is this function of this argument, over the same rows as `like`.
    fn entry(&self, function: Function, argument: Option<&Expr>, like: &Call) -> Option<usize> {
        let holds_it = |entry: &Expr| {
            let index = entry.as_column().and_then(|slot| slot.checked_sub(self.first_call));
            index.and_then(|index| self.aggregate.calls.get(index)).is_some_and(|call| {
                call.function == function
                    && same(call.argument.as_ref(), argument)
                    && same(call.filter.as_ref(), like.filter.as_ref())
            })
        };
        self.aggregate.select.iter().position(holds_it)
    }
}

/// ClickHouse lets a sum of `Int64` wrap around. A wider one that no int holds is read as null.
fn exact_sum(column: &str, call: &Call) -> String {
    match call.argument.as_ref().map(|argument| argument.ty) {
        Some(DataType::Int) => format!("sum(toInt128({column}))"),
        _ => format!("sum({column})"),
    }
}

fn same(left: Option<&Expr>, right: Option<&Expr>) -> bool {
    let (Some(left), Some(right)) = (left, right) else { return left.is_none() && right.is_none() };
    left.ty == right.ty
        && match (&left.node, &right.node) {
            (Node::Column(left), Node::Column(right)) => left == right,
            (Node::Literal(left), Node::Literal(right)) => left == right,
            (Node::Call { name, args, .. }, Node::Call { name: other, args: others, .. }) => {
                (name, args.len()) == (other, others.len())
                    && args.iter().zip(others).all(|(left, right)| same(Some(left), Some(right)))
            }
            _ => false,
        }
}
