//! The columns that an expression can see, and their names.

use std::collections::BTreeMap;
use std::rc::Rc;

use sqlparser::tokenizer::Span;
use tidemark_core::expr::{Expr, Node};
use tidemark_core::{Field, Value};

use super::exact::{ExactTree, Precision, as_written};
use super::problem::{Compiled, Problem};
use super::typed::Typed;
use crate::file::{Checked, Item, suggest};

/// A longer spelling is replaced by its hash. Each entry that uses an earlier one twice would double the length.
const MAX_SPELLING: usize = 1000;

/// An expression that is given a name, as in `select` or `derive`. Later entries that use the name need `exact` to
/// work it out as a fraction.
pub struct Entry {
    pub expr: Expr,
    exact: ExactTree,
}

impl From<Expr> for Entry {
    fn from(expr: Expr) -> Self {
        Self { exact: ExactTree::of(&expr), expr }
    }
}

/// The columns of a row, to which more can be added. A name that is given twice means the later column.
#[derive(Clone, Default)]
pub struct Scope {
    fields: Vec<Field>,
    /// The canonical text of each column for fingerprints, which for a computed column is its expression.
    spellings: Vec<String>,
    /// A column, or why the name cannot be used.
    names: Vec<(String, Result<usize, String>)>,
    /// The float columns that can be had as exact fractions, each with the expression of its entry if it has one.
    fractions: BTreeMap<usize, (Precision, Option<Rc<Expr>>)>,
}

impl Scope {
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    pub fn add(&mut self, field: Field) -> usize {
        let spelling = field.name.clone();
        self.name(&field.name, self.fields.len());
        self.add_unnamed(field, spelling)
    }

    pub fn add_unnamed(&mut self, field: Field, spelling: String) -> usize {
        self.fields.push(field);
        self.spellings.push(spelling);
        self.fields.len() - 1
    }

    /// Adds the column that an entry computes. If the entry has a mistake, later uses of its name fail with no
    /// message, so that the mistake is reported once.
    pub fn add_entry(&mut self, name: &str, entry: Checked<Entry>) -> Checked<(usize, Expr)> {
        let Entry { expr, exact } = entry.inspect_err(|_| self.refuse(name, String::new()))?;
        let field = Field { name: name.to_owned(), ty: expr.ty, nullable: expr.nullable };
        let column = self.add_unnamed(field, self.spell(&expr));
        self.name(name, column);
        if exact.precision != Precision::of(expr.ty) {
            self.fractions.insert(column, (exact.precision, Some(Rc::new(exact.expr))));
        }
        Ok((column, expr))
    }

    /// Says that rows give this float column as a fraction too.
    pub(super) fn mark_quotient(&mut self, column: usize) {
        self.fractions.insert(column, (Precision::Quotient, None));
    }

    pub fn name(&mut self, name: &str, column: usize) {
        self.names.push((name.to_owned(), Ok(column)));
    }

    /// Makes each later use of `name` a mistake, with this message.
    pub fn refuse(&mut self, name: &str, why: String) {
        self.names.push((name.to_owned(), Err(why)));
    }

    pub fn knows(&self, name: &str) -> bool {
        self.meaning(name).is_some()
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.meaning(name)?.as_ref().ok().copied()
    }

    fn meaning(&self, name: &str) -> Option<&Result<usize, String>> {
        self.names.iter().rev().find(|(known, _)| known == name).map(|(_, meaning)| meaning)
    }

    pub(super) fn resolve(&self, name: &str, at: Span) -> Compiled<usize> {
        match self.meaning(name) {
            Some(meaning) => meaning.clone().map_err(|why| Problem::new(at, why)),
            None => {
                let help = suggest(name, self.names.iter().map(|(name, _)| name.as_str()));
                Err(Problem::new(at, format!("unknown column `{name}`")).help(help))
            }
        }
    }

    /// The column of this name, with any mistake shown at `item`.
    pub fn require(&self, name: &str, item: &Item) -> Checked<usize> {
        self.resolve(name, Span::empty()).map_err(|problem| problem.within(item, name))
    }

    /// The column that a setting names.
    pub fn named_by(&self, item: &Item) -> Checked<usize> {
        self.require(item.text()?, item)
    }

    pub fn column(&self, column: usize) -> Expr {
        let Field { ty, nullable, .. } = self.fields[column];
        Expr { ty, nullable, node: Node::Column(column) }
    }

    pub(super) fn typed(&self, column: usize, at: Span) -> Typed {
        let mut typed = Typed::new(self.column(column), at);
        if let Some((precision, _)) = self.fractions.get(&column) {
            typed.exact = ExactTree::new(self.column(column), *precision);
        }
        typed
    }

    /// The expression that a job evaluates for `value`, which was compiled in this scope.
    pub(super) fn finish(&self, value: Typed) -> Expr {
        self.finish_entry(value).expr
    }

    /// As [`finish`](Self::finish), for an expression that is about to be given a name.
    pub(super) fn finish_entry(&self, value: Typed) -> Entry {
        let entry_of = |column: usize| {
            let entry = self.fractions.get(&column)?.1.as_deref()?;
            Some([self.column(column), entry.clone()])
        };
        Entry { expr: value.exact.finish(value.expr, &entry_of), exact: value.exact }
    }

    /// One spelling for all ways to write an expression. Fingerprints hold it, so it must never change.
    pub fn spell(&self, expr: &Expr) -> String {
        let spelling = match &as_written(expr).node {
            Node::Column(column) => self.spellings[*column].clone(),
            Node::Literal(Value::Null) => "null".into(),
            Node::Literal(value @ Value::Str(_)) => format!("'{}'", value.to_string().replace('\'', "''")),
            Node::Literal(value @ (Value::Timestamp(_) | Value::Json(_) | Value::Float(_))) => {
                format!("{} '{value}'", expr.ty)
            }
            Node::Literal(value) => value.to_string(),
            Node::Call { name, args, .. } => {
                let args: Vec<_> = args.iter().map(|arg| self.spell(arg)).collect();
                match *name {
                    "cast" | "try_cast" => format!("{name}({} as {})", args[0], expr.ty),
                    "and" | "or" => format!("({})", args.join(&format!(" {name} "))),
                    _ if name.starts_with(char::is_alphabetic) => format!("{name}({})", args.join(", ")),
                    _ => format!("({})", args.join(&format!(" {name} "))),
                }
            }
        };
        if spelling.len() > MAX_SPELLING {
            return format!("#{:032x}", xxhash_rust::xxh3::xxh3_128(spelling.as_bytes()));
        }
        spelling
    }

    pub fn spell_all<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> String {
        exprs.into_iter().map(|expr| self.spell(expr)).collect::<Vec<_>>().join(", ")
    }
}

impl<'a> FromIterator<&'a Field> for Scope {
    fn from_iter<I: IntoIterator<Item = &'a Field>>(fields: I) -> Self {
        let mut scope = Self::default();
        for field in fields {
            scope.add(field.clone());
        }
        scope
    }
}
