//! A program that was written against a release keeps compiling. This crate has only tests, which hold us to that.
//!
//! - `examples/` and `tests/custom/` are the two examples of release 0.1.0 and their tests. Never edit them.
//! - `tests/items/` names every public type, function, constant, method, field and variant of that release.
//!
//! If one of them fails, do not change it. Give the item its old path back, in the `src/compat.rs` of the crate
//! that had it.
