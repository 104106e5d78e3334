//! Compiles the text of a setting, with one method for each form that a setting may take.

use sqlparser::ast::{self, BinaryOperator, OrderBySort};
use sqlparser::keywords::Keyword;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::Span;
use tidemark_core::DataType;
use tidemark_core::expr::Expr;

use super::compile::Compiler;
use super::functions::aggregate::AggregateCalls;
use super::problem::Compiled;
use super::scope::{Entry, Scope};
use super::syntax;
use super::typed::{self, Typed};
use crate::Order;
use crate::file::{Checked, Item};

/// Where an expression stands: the columns it sees and, if it may aggregate, the aggregate calls found so far.
pub struct Context<'a> {
    pub scope: &'a mut Scope,
    pub calls: Option<&'a mut AggregateCalls>,
}

impl Scope {
    /// For expressions over one row.
    pub fn context(&mut self) -> Context<'_> {
        Context { scope: self, calls: None }
    }
}

impl Context<'_> {
    pub fn value(&mut self, item: &Item) -> Checked<Entry> {
        self.with_text(item, |this, text| {
            let value = this.compile(&syntax::parse(text, Parser::parse_expr)?)?;
            Ok(this.scope.finish_entry(value))
        })
    }

    pub fn condition(&mut self, item: &Item) -> Checked<Expr> {
        self.with_text(item, |this, text| {
            let value = this.compile(&syntax::parse(text, Parser::parse_expr)?)?;
            Ok(this.scope.finish(value.into_type(DataType::Bool)?))
        })
    }

    /// A column, or `expression AS name`.
    pub fn named(&mut self, item: &Item) -> Checked<(String, Entry)> {
        if let Some(column) = self.scope.find(item.text()?) {
            return Ok((item.string()?, self.scope.finish_entry(self.scope.typed(column, Span::empty()))));
        }
        self.with_text(item, |this, text| {
            let (tree, alias) = syntax::parse(text, |parser| {
                let tree = parser.parse_expr()?;
                let alias = parser.parse_keyword(Keyword::AS).then(|| parser.parse_identifier());
                Ok((tree, alias.transpose()?))
            })?;
            let value = this.compile(&tree)?;
            match (alias, tree) {
                (Some(name), _) | (None, ast::Expr::Identifier(name)) => {
                    Ok((name.value, this.scope.finish_entry(value)))
                }
                _ => Err(value.wrong("this needs a name").help(format!("write `{text} AS name`"))),
            }
        })
    }

    /// `a DESC, b NULLS LAST`. Null is the least value unless it says otherwise.
    pub fn orders(&mut self, item: &Item) -> Checked<Vec<Order>> {
        self.with_text(item, |this, text| {
            let terms =
                syntax::parse(text, |parser| parser.parse_comma_separated(Parser::parse_order_by_expr))?;
            let order = |term: &ast::OrderByExpr| {
                let by = this.compile(&term.expr)?;
                if by.constant().is_some() {
                    return Err(by.wrong("a constant orders nothing; name a column"));
                }
                let descending = matches!(term.options.sort, Some(OrderBySort::Desc));
                Ok(Order {
                    by: this.scope.finish(by),
                    descending,
                    nulls_first: term.options.nulls_first.unwrap_or(!descending),
                })
            };
            terms.iter().map(order).collect()
        })
    }

    /// An expression that is to equal a value of this type.
    pub fn matching(&mut self, item: &Item, ty: DataType) -> Checked<Expr> {
        self.with_text(item, |this, text| {
            let value = this.compile(&this.parse_column_or_expr(text)?)?;
            Ok(this.scope.finish(value.into_type(ty)?))
        })
    }

    /// An expression whose value is cast to this type.
    pub fn cast_to(&mut self, item: &Item, ty: DataType) -> Checked<Expr> {
        self.with_text(item, |this, text| {
            let value = this.compile(&this.parse_column_or_expr(text)?)?;
            Ok(this.scope.finish(value.cast_as_written(ty)?))
        })
    }

    /// A term of a join: `a = b`, or one expression for both sides. The two get one type.
    pub fn equality(&mut self, right: &mut Context<'_>, item: &Item) -> Checked<(Expr, Expr)> {
        self.with_text(item, |this, text| {
            let tree = this.parse_column_or_expr(text)?;
            let (first, second) = match &tree {
                ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => (&**left, &**right),
                both => (both, both),
            };
            let mut sides = |first, second| Ok(vec![this.compile(first)?, right.compile(second)?]);
            let pair: Compiled<Vec<Typed>> = sides(first, second);
            let mut pair = typed::unify(pair.or_else(|problem| sides(second, first).map_err(|_| problem))?)?;
            Ok((this.scope.finish(pair.remove(0)), right.scope.finish(pair.remove(0))))
        })
    }

    /// A column's name needs no quotes when it stands alone.
    fn parse_column_or_expr(&self, text: &str) -> Compiled<ast::Expr> {
        match self.scope.find(text) {
            Some(_) => Ok(ast::Expr::Identifier(text.into())),
            None => syntax::parse(text, Parser::parse_expr),
        }
    }

    fn compile(&mut self, tree: &ast::Expr) -> Compiled<Typed> {
        Compiler { scope: self.scope, calls: self.calls.as_deref_mut(), depth: 0 }.compile(tree)
    }

    fn with_text<T>(&mut self, item: &Item, work: impl FnOnce(&mut Self, &str) -> Compiled<T>) -> Checked<T> {
        let text = item.scalar().map_err(|_| item.expected("an SQL expression in quotes"))?;
        work(self, &text).map_err(|problem| problem.within(item, &text))
    }
}
