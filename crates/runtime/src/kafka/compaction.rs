//! Which topics the broker compacts.

use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};

use super::watch::{Watch, classify};
use super::{Cluster, TIMEOUT, config};
use crate::failure::{Failure, Result};

impl Cluster {
    /// For each topic. One whose settings this user may not read may be compacted.
    pub(crate) fn may_be_compacted(&self, topics: &[&str]) -> Result<Vec<bool>> {
        if topics.is_empty() {
            return Ok(Vec::new());
        }
        let doing = "look up topics' settings";
        let admin: AdminClient<Watch> = config::inspector(&self.kafka, None)
            .create_with_context(Watch::default())
            .map_err(|error| classify(doing, &error))?;
        let executor = tokio::runtime::Builder::new_current_thread()
            .build()
            .map_err(|error| Failure::Fatal(error.to_string()))?;
        let asked: Vec<_> = topics.iter().map(|topic| ResourceSpecifier::Topic(topic)).collect();
        let options = AdminOptions::new().request_timeout(Some(TIMEOUT));
        let answers = executor
            .block_on(admin.describe_configs(&asked, &options))
            .map_err(|error| classify(doing, &error))?;
        let policies = answers.into_iter().map(|answer| answer.ok()?.get("cleanup.policy")?.value.clone());
        Ok(policies.map(|policy| policy.is_none_or(|policy| policy.contains("compact"))).collect())
    }
}
