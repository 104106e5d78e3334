//! Which jobs of a pipeline come after which streams.

use tidemark_pipeline::{Job, Pipeline};

/// Whether a job reads a stream, directly or through other jobs.
pub fn follows(pipeline: &Pipeline, job: &Job, stream: &str) -> bool {
    job.inputs.iter().any(|input| {
        let maker = input.stream.maker.as_deref().and_then(|maker| pipeline.job(maker));
        input.stream.name == stream || maker.is_some_and(|maker| follows(pipeline, maker, stream))
    })
}
