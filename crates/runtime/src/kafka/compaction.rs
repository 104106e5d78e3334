//! Which topics the broker compacts.

use rdkafka::consumer::Consumer;

use super::{Cluster, TIMEOUT, describe};
use crate::failure::Result;

impl Cluster {
    /// For each topic. One whose settings this user may not read may be compacted.
    pub(crate) fn may_be_compacted(&self, topics: &[&str]) -> Result<Vec<bool>> {
        if topics.is_empty() {
            return Ok(Vec::new());
        }
        let settings = describe::settings(self.client.client(), topics, TIMEOUT)
            .map_err(|error| self.explain("look up topics' settings", &error))?;
        let policy = |topic: &str| settings.get(topic)?.as_ref().ok()?.get("cleanup.policy");
        Ok(topics.iter().map(|topic| policy(topic).is_none_or(|policy| policy.contains("compact"))).collect())
    }
}
