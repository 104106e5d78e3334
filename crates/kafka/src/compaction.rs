//! Which topics the broker compacts.

use rdkafka::consumer::Consumer;
use tidemark_engine::failure::Result;

use crate::admin_requests;
use crate::cluster::Cluster;
use crate::timeouts::TIMEOUT;

impl Cluster {
    /// Whether each topic may be compacted. That includes a topic whose settings this user may not read.
    pub fn may_be_compacted(&self, topics: &[&str]) -> Result<Vec<bool>> {
        if topics.is_empty() {
            return Ok(Vec::new());
        }
        let settings = admin_requests::settings(self.client.client(), topics, TIMEOUT)
            .map_err(|error| self.explain("look up topics' settings", &error))?;
        let policy = |topic: &str| settings.get(topic)?.as_ref().ok()?.get("cleanup.policy");
        Ok(topics.iter().map(|topic| policy(topic).is_none_or(|policy| policy.contains("compact"))).collect())
    }
}
