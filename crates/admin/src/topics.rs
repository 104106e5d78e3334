//! Creates a pipeline's topics ahead of its jobs, for an operator whose services may not create them.

use tidemark_engine::failure::Result;
use tidemark_engine::topics::{TopicSpec, all_topics};
use tidemark_kafka::Cluster;
use tidemark_pipeline::Pipeline;

pub struct TopicStatus {
    pub name: String,
    /// False if the topic was there already.
    pub is_new: bool,
}

/// Creates the missing topics, and lists all that the pipeline needs.
pub fn create(cluster: &Cluster, pipeline: &Pipeline) -> Result<Vec<TopicStatus>> {
    let created = cluster.prepare(pipeline)?;
    let status = |spec: TopicSpec| TopicStatus { is_new: created.contains(&spec.name), name: spec.name };
    Ok(all_topics(pipeline).into_iter().map(status).collect())
}
