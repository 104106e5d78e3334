//! Typed expressions, compiled once and evaluated a row at a time.
//!
//! Whoever builds an expression settles its types, so each operation here trusts its arguments.

mod arguments;
mod cast;
mod error;
mod eval;
mod exact;
mod json;
mod number;
mod text;
mod time;
mod tree;

pub use self::cast::cast;
pub use self::error::EvalError;
pub use self::exact::{Exact, MAX_FRACTION_BITS};
pub use self::json::{JsonOp, JsonStep};
pub use self::number::NumberOp;
pub use self::text::{MAX_TEXT_BYTES, TextOp};
pub use self::time::{TimeOp, TimePart, TimeUnit, parse_iso_time};
pub use self::tree::{ExactOp, Expr, Node, Op};
