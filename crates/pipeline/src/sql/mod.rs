//! Compiles SQL expressions: sqlparser reads the syntax, and names and types are settled here.

mod calls;
mod compile;
mod exact;
mod functions;
mod literal;
mod operators;
mod scope;
mod special;
mod syntax;
mod time_functions;
mod typed;

use sqlparser::ast::{self, BinaryOperator, OrderBySort};
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Span;
use tidemark_core::DataType;
use tidemark_core::expr::Expr;

pub use self::calls::Calls;
use self::compile::Compiler;
use self::exact::Twin;
pub use self::exact::{as_written, rounds};
pub use self::scope::Scope;
pub use self::time_functions::is_strftime;
pub use self::typed::common_type;
use self::typed::{Compiled, Typed};
use crate::Order;
use crate::file::{Checked, Item};

/// Where an expression stands: the columns it sees and, if it may aggregate, the calls so far.
pub struct Context<'a> {
    pub scope: &'a mut Scope,
    pub calls: Option<&'a mut Calls>,
}

/// An expression that is given a name, with what later entries need to work it out as a fraction.
pub struct Entry {
    pub expr: Expr,
    twin: Twin,
}

impl From<Expr> for Entry {
    fn from(expr: Expr) -> Self {
        Self { twin: Twin::of(&expr), expr }
    }
}

impl Scope {
    /// For expressions over one row.
    pub fn context(&mut self) -> Context<'_> {
        Context { scope: self, calls: None }
    }
}

impl Context<'_> {
    pub fn value(&mut self, item: &Item) -> Checked<Entry> {
        self.with(item, |this, text| {
            let value = this.compile(&syntax::parse(text, Parser::parse_expr)?)?;
            Ok(this.as_entry(value))
        })
    }

    pub fn condition(&mut self, item: &Item) -> Checked<Expr> {
        self.with(item, |this, text| {
            Ok(this
                .compile(&syntax::parse(text, Parser::parse_expr)?)?
                .into_type(DataType::Bool)?
                .finish(this.scope))
        })
    }

    /// A column, or `expression AS name`.
    pub fn named(&mut self, item: &Item) -> Checked<(String, Entry)> {
        if let Some(column) = self.scope.find(item.text()?) {
            return Ok((item.string()?, self.as_entry(self.scope.typed(column, Span::empty()))));
        }
        self.with(item, |this, text| {
            let (tree, alias) = syntax::parse(text, |parser| {
                let tree = parser.parse_expr()?;
                let alias = parser.parse_keyword(Keyword::AS).then(|| parser.parse_identifier());
                Ok((tree, alias.transpose()?))
            })?;
            let value = this.compile(&tree)?;
            match (alias, tree) {
                (Some(name), _) | (None, ast::Expr::Identifier(name)) => {
                    Ok((name.value, this.as_entry(value)))
                }
                _ => Err(value.wrong("this needs a name").help(format!("write `{text} AS name`"))),
            }
        })
    }

    /// `a DESC, b NULLS LAST`. Null is the least value unless it says otherwise.
    pub fn orders(&mut self, item: &Item) -> Checked<Vec<Order>> {
        self.with(item, |this, text| {
            let terms =
                syntax::parse(text, |parser| parser.parse_comma_separated(Parser::parse_order_by_expr))?;
            let order = |term: &ast::OrderByExpr| {
                let by = this.compile(&term.expr)?;
                if by.constant().is_some() {
                    return Err(by.wrong("a constant orders nothing; name a column"));
                }
                let descending = matches!(term.options.sort, Some(OrderBySort::Desc));
                Ok(Order {
                    by: by.finish(this.scope),
                    descending,
                    nulls_first: term.options.nulls_first.unwrap_or(!descending),
                })
            };
            terms.iter().map(order).collect()
        })
    }

    /// An expression that is to equal a value of this type.
    pub fn matching(&mut self, item: &Item, ty: DataType) -> Checked<Expr> {
        self.with(item, |this, text| Ok(this.entry(text)?.into_type(ty)?.finish(this.scope)))
    }

    /// A term of a join: `a = b`, or one expression for both sides. The two get one type.
    pub fn equality(&mut self, right: &mut Context<'_>, item: &Item) -> Checked<(Expr, Expr)> {
        self.with(item, |this, text| {
            let tree = this.entry_tree(text)?;
            let (first, second) = match &tree {
                ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => (&**left, &**right),
                both => (both, both),
            };
            let mut sides = |first, second| Ok(vec![this.compile(first)?, right.compile(second)?]);
            let pair: Compiled<Vec<Typed>> = sides(first, second);
            let mut pair = typed::unify(pair.or_else(|problem| sides(second, first).map_err(|_| problem))?)?;
            Ok((pair.remove(0).finish(this.scope), pair.remove(0).finish(right.scope)))
        })
    }

    fn as_entry(&self, value: Typed) -> Entry {
        Entry { expr: value.twin.finish(value.expr, self.scope), twin: value.twin }
    }

    /// A column's name needs no quotes when it stands alone.
    fn entry_tree(&self, text: &str) -> Compiled<ast::Expr> {
        match self.scope.find(text) {
            Some(_) => Ok(ast::Expr::Identifier(text.into())),
            None => syntax::parse(text, Parser::parse_expr),
        }
    }

    fn entry(&mut self, text: &str) -> Compiled<Typed> {
        self.compile(&self.entry_tree(text)?)
    }

    fn compile(&mut self, tree: &ast::Expr) -> Compiled<Typed> {
        Compiler { scope: self.scope, calls: self.calls.as_deref_mut(), depth: 0 }.compile(tree)
    }

    fn with<T>(&mut self, item: &Item, work: impl FnOnce(&mut Self, &str) -> Compiled<T>) -> Checked<T> {
        let text = item.scalar().map_err(|_| item.expected("an SQL expression in quotes"))?;
        work(self, &text).map_err(|problem| problem.within(item, &text))
    }
}
