//! The client of a schema registry with Confluent's HTTP interface.
//!
//! It fetches schemas as text and remembers them. It must never know what a schema means, and it never retries:
//! its caller waits, and asks again.

mod http;
mod registry;
mod unknown_ids;

use std::sync::Arc;

use tidemark_formats::SchemaRegistry;
use tidemark_pipeline::Pipeline;

pub use self::registry::Registry;

/// The registry of a pipeline that has one. Nothing connects until a schema is needed.
pub fn of(pipeline: &Pipeline) -> Option<Arc<dyn SchemaRegistry>> {
    Some(Arc::new(Registry::new(pipeline.registry.as_ref()?)))
}
