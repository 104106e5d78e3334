//! `[transform.NAME]` and `[table.NAME]`.

use std::path::Path;
use std::sync::Arc;

use tidemark_core::expr::{Expr, Node};
use tidemark_core::{DataType, Field};

use super::checker::Checker;
use super::fingerprint::Fingerprint;
use super::inputs::{Relation, UsedColumns};
use super::job::{self, Columns, Draft, Output};
use super::{delivery, fields};
use crate::file::{Checked, Item, Mistakes, all, suggest};
use crate::sql::{Entry, Scope, as_written};
use crate::{Dedupe, JobKind, Lookup, Table, Transform};

const SETTINGS: &[&str] = &["from", "lookup", "explode", "where", "derive", "select", "dedupe"];

pub fn table(item: &Item, file: &Path) -> Checked<Table> {
    item.allow(&[&["path", "key"], fields::SETTINGS])?;
    let read = fields::read_spec(item)?;
    let scope = Scope::from_iter(read.schema().iter());
    let key = all(item.need("key")?.non_empty_list()?.iter().map(|name| scope.named_by(name)))?;
    Ok(Table { name: item.key.clone(), path: item.need("path")?.path(file)?, read, key })
}

pub fn check(checker: &mut Checker<'_>, item: &Item) -> Checked<Draft> {
    item.allow(&[SETTINGS, job::MAKER_SETTINGS, &[job::PACKED, delivery::DELIVERY]])?;
    let from = item.need("from")?;
    let relation = Relation::union(checker, from)?;
    let mut row = Row::new(&relation);
    let lookup = item.read("lookup", |item| row.look_up(checker, item))?;
    let explode = item.read("explode", |item| row.explode(item))?;
    let filter = item.read("where", |item| row.scope.context().condition(item))?;
    let mut computed = item.read("derive", |item| row.compute(item))?.unwrap_or_default();
    if let Some(select) = item.get("select") {
        row.output.clear();
        computed.extend(row.compute(select)?);
    }
    let output = all(row.output.iter().map(|name| row.scope.require(name, from)))?;
    let dedupe = item.read("dedupe", |item| dedupe(item, &row.scope))?;
    let is_at_least_once = delivery::read(item)?;

    let mut plan = Transform { lookup, explode, filter, computed, output, dedupe, is_at_least_once };
    let columns = Columns {
        fields: plan.output.iter().map(|column| row.scope.fields()[*column].clone()).collect(),
        time: plan.output.iter().position(|column| row.times.contains(column)),
        ..Columns::default()
    };
    let fingerprint = fingerprint(&plan, &row.scope, &columns);
    let used = prune_columns(&mut plan, relation.scope.fields().len(), row.scope.fields().len());
    Ok(Draft {
        kind: JobKind::Transform(plan),
        inputs: relation.inputs(&used),
        output: Output::Made(columns),
        fingerprint,
    })
}

/// The row that expressions see. The look-up, `explode` and each entry of `derive` and `select` add columns to it.
struct Row {
    scope: Scope,
    /// The names of the output's columns so far.
    output: Vec<String>,
    /// The columns that are exactly the event time.
    times: Vec<usize>,
}

impl Row {
    fn new(relation: &Relation) -> Self {
        let output = relation.passed_on().map(|(_, field)| field.name.clone()).collect();
        Self { scope: relation.scope.clone(), output, times: Vec::from_iter(relation.time()) }
    }

    /// A column with the name of an earlier one takes its place.
    fn emit(&mut self, name: &str) {
        if !self.output.iter().any(|known| known == name) {
            self.output.push(name.to_owned());
        }
    }

    fn look_up(&mut self, checker: &Checker<'_>, item: &Item) -> Checked<Lookup> {
        item.allow(&[&["table", "on", "columns"]])?;
        let table = find_table(checker, item.need("table")?)?;
        let schema = table.read.schema();
        let terms = item.need("on")?;
        if terms.list().len() != table.key.len() {
            let key: Vec<_> = table.key.iter().map(|column| schema[*column].name.as_str()).collect();
            return Err(
                terms.expected(&format!("one value for each column of the table's key: {}", key.join(", ")))
            );
        }
        let terms = terms.list().iter().zip(&table.key);
        let on = all(terms.map(|(term, key)| self.scope.context().matching(term, schema[*key].ty)))?;
        let own = Scope::from_iter(schema.iter());
        let chosen =
            item.read("columns", |list| all(list.non_empty_list()?.iter().map(|name| own.named_by(name))))?;
        let columns =
            chosen.unwrap_or_else(|| (0..schema.len()).filter(|it| !table.key.contains(it)).collect());
        for Field { name, ty, .. } in columns.iter().map(|column| &schema[*column]) {
            if self.scope.knows(name) {
                return Err(item.wrong(format!("both the stream and the table `{}` have a column `{name}`", table.name)).help(
                    format!("leave it out with `columns`, or rename it in the table: {{ type = \"{ty}\", from = \"{name}\" }}"),
                ));
            }
            self.scope.add(Field::optional(name, *ty));
            self.emit(name);
        }
        Ok(Lookup { table, on, columns })
    }

    /// `{ word = "split(line, ' ')" }`, or `"split(line, ' ') AS word"`.
    fn explode(&mut self, item: &Item) -> Checked<Expr> {
        let (name, Entry { expr: array, .. }) = match item.entries() {
            Ok([entry]) => (entry.key.clone(), self.scope.context().value(entry)?),
            Ok(_) => return Err(item.expected("one entry, such as { word = \"split(line, ' ')\" }")),
            Err(_) => self.scope.context().named(item)?,
        };
        if !matches!(array.ty, DataType::Json | DataType::String) {
            return Err(item.wrong(format!(
                "`explode` needs a JSON array or a `split`, and this is of type {}",
                array.ty
            )));
        }
        // Any other array may hold a null.
        let nullable = !matches!(as_written(&array).node, Node::Call { name: "split" | "regexp_split", .. });
        let field = Field { name: name.clone(), ty: DataType::String, nullable };
        let column = self.scope.add_unnamed(field, format!("explode({})", self.scope.spell(&array)));
        self.scope.name(&name, column);
        self.emit(&name);
        Ok(array)
    }

    /// A table of entries, or a list of columns and `expression AS name`.
    fn compute(&mut self, item: &Item) -> Checked<Vec<Expr>> {
        let entries = item.entries().unwrap_or_else(|_| item.list());
        if entries.is_empty() {
            return Err(item.expected("one or more columns"));
        }
        let mut named = Columns::default();
        all(entries.iter().map(|entry| {
            let (name, expr) = match item.is_table() {
                true => (entry.key.clone(), self.scope.context().value(entry)),
                false => self.scope.context().named(entry).map(|(name, expr)| (name, Ok(expr)))?,
            };
            let (column, expr) = self.scope.add_entry(&name, expr)?;
            named.add(self.scope.fields()[column].clone(), entry, &[])?;
            if expr.as_column().is_some_and(|source| self.times.contains(&source)) {
                self.times.push(column);
            }
            self.emit(&name);
            Ok(expr)
        }))
    }
}

fn find_table(checker: &Checker<'_>, item: &Item) -> Checked<Arc<Table>> {
    let name = item.text()?;
    let Some((_, table)) = checker.tables.iter().find(|(known, _)| *known == name) else {
        let help = suggest(name, checker.tables.iter().map(|(name, _)| *name));
        return Err(item.wrong(format!("there is no [table.{name}]")).help(help));
    };
    table.clone().ok_or_else(Mistakes::default)
}

fn dedupe(item: &Item, scope: &Scope) -> Checked<Dedupe> {
    item.allow(&[&["on", "within"]])?;
    let on = all(item.need("on")?.non_empty_list()?.iter().map(|name| scope.named_by(name)))?;
    Ok(Dedupe { on, within: item.need("within")?.span()? })
}

fn fingerprint(plan: &Transform, scope: &Scope, columns: &Columns) -> Fingerprint {
    let mut fingerprint = Fingerprint::default();
    let Some(dedupe) = &plan.dedupe else { return fingerprint };
    let key = dedupe.on.iter().map(|column| scope.column(*column));
    let key: Vec<_> = key.map(|column| format!("{} {}", scope.spell(&column), column.ty)).collect();
    let carried: Vec<_> = columns.fields.iter().map(|field| format!("{} {}", field.name, field.ty)).collect();
    fingerprint.add("where", scope.spell_all(&plan.filter));
    fingerprint.add("dedupe.on", key.join(", "));
    fingerprint.add("dedupe.within", dedupe.within);
    fingerprint.add("columns", carried.join(", "));
    fingerprint
}

fn expressions(plan: &mut Transform) -> impl Iterator<Item = &mut Expr> {
    let on = plan.lookup.iter_mut().flat_map(|lookup| &mut lookup.on);
    on.chain(&mut plan.explode).chain(&mut plan.filter).chain(&mut plan.computed)
}

fn plain_columns(plan: &mut Transform) -> impl Iterator<Item = &mut usize> {
    plan.output.iter_mut().chain(plan.dedupe.iter_mut().flat_map(|dedupe| &mut dedupe.on))
}

/// Drops the columns of the input and the table that nothing uses.
fn prune_columns(plan: &mut Transform, input_width: usize, width: usize) -> UsedColumns {
    let looked_up = plan.lookup.as_ref().map_or(0, |lookup| lookup.columns.len());
    let mut used = UsedColumns((input_width + looked_up..width).collect());
    used.note(expressions(plan));
    used.0.extend(plain_columns(plan).map(|column| *column));
    used.renumber(expressions(plan));
    plain_columns(plan).for_each(|column| *column = used.position(*column));
    if let Some(lookup) = &mut plan.lookup {
        let kept = used.0.range(input_width..input_width + looked_up);
        lookup.columns = kept.map(|column| lookup.columns[column - input_width]).collect();
    }
    used
}
