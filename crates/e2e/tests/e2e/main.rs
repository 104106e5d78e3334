//! Every end-to-end test, in one binary because each link costs. `docs/testing.md` says how to run them.

mod aggregator;
mod api;
mod changing;
mod chaos;
mod collector;
mod commands;
mod compose;
mod demo;
mod edits;
mod exporter;
mod expressions;
mod file_checks;
mod formats;
mod frozen;
mod generator;
mod harness;
mod init;
mod operations;
mod outside;
mod packed;
mod relational;
mod running;
mod secure;
mod shipped;
mod store;
mod upgrade;
