//! The SQL dialect, and the parsing of an expression's text.

use sqlparser::dialect::Dialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Location, Span, Token, Tokenizer};

use super::problem::{Compiled, Problem};

/// How deep operations may nest. A run of `AND` or of `OR` counts as one level.
pub const MAX_DEPTH: usize = 40;
/// Leaves room for an `IN` list of a few thousand values.
pub const MAX_TOKENS: usize = 10_000;

#[derive(Debug)]
struct Sql;

impl Dialect for Sql {
    fn is_identifier_start(&self, letter: char) -> bool {
        letter.is_alphabetic() || letter == '_'
    }

    fn is_identifier_part(&self, letter: char) -> bool {
        letter.is_alphanumeric() || letter == '_'
    }

    /// Without this, the parser would take a faulty `CASE` or `CAST` for a column of that name, and report the words
    /// after it.
    fn is_reserved_for_identifier(&self, keyword: Keyword) -> bool {
        matches!(keyword, Keyword::CASE | Keyword::CAST | Keyword::TRY_CAST | Keyword::NOT)
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn supports_comma_separated_trim(&self) -> bool {
        true
    }
}

pub fn too_deep() -> Problem {
    Problem::new(Span::empty(), format!("this expression is more than {MAX_DEPTH} levels deep"))
        .help("give a part of it a name of its own, in an entry above")
}

/// Reads the whole of `text` with `read`.
pub fn parse<T>(
    text: &str,
    read: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
) -> Compiled<T> {
    let tokens = Tokenizer::new(&Sql, text)
        .tokenize_with_location()
        .map_err(|error| unreadable(&error.message, one_char_at(error.location)))?;
    let words = tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_)));
    if words.count() > MAX_TOKENS {
        let message = format!("this expression has more than {MAX_TOKENS} words and signs");
        return Err(Problem::new(Span::empty(), message).help("put a long list in a look-up table"));
    }
    let mut parser = Parser::new(&Sql).with_recursion_limit(MAX_DEPTH).with_tokens_with_locations(tokens);
    let tree = read(&mut parser).map_err(|error| match error {
        ParserError::RecursionLimitExceeded => too_deep(),
        ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
            let (message, place) = message.rsplit_once(" at Line: ").unwrap_or((&message, ""));
            let number = |text: &str| text.parse().unwrap_or(0);
            let (line, column) = place.split_once(", Column: ").unwrap_or_default();
            unreadable(message, one_char_at(Location::new(number(line), number(column))))
        }
    })?;
    let next = parser.peek_token();
    if next.token != Token::EOF {
        return Err(Problem::new(next.span, format!("`{}` does not belong here", next.token)));
    }
    Ok(tree)
}

fn one_char_at(start: Location) -> Span {
    Span::new(start, Location::new(start.line, start.column + 1))
}

fn unreadable(message: &str, at: Span) -> Problem {
    let message =
        message.replace("Expected:", "expected").replace("found:", "found").replace("EOF", "its end");
    Problem::new(if at.start.line == 0 { Span::empty() } else { at }, format!("this is not SQL: {message}"))
}
