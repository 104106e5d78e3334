//! Finds the leaders of the partitions that have none, on a thread that ends when all have one.

use std::collections::BTreeSet;
use std::time::Duration;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::{ApiKey, MetadataRequest, TopicName};
use tidemark_engine::failure::Failure;
use tidemark_engine::timer::Backoff;

use super::answers::{Address, METADATA_VERSION, Metadata};
use super::connection::{Connection, malformed};
use super::error::{Error, Result, refused};
use super::settings::Settings;
use super::shared::{Shared, State};

/// How long one broker is waited for, when any would do.
const ONE_TRY: Duration = Duration::from_secs(3);

const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Gives what the first of these brokers that can be reached makes of `call`.
pub fn with_any_broker<T>(
    addresses: &[Address],
    settings: &Settings,
    call: impl Fn(Connection) -> Result<T>,
) -> Result<T> {
    let mut result = Err(Error::Unreachable("no broker is named".to_owned()));
    for address in addresses {
        result = Connection::open(address, settings, ONE_TRY).and_then(&call);
        if !matches!(result, Err(Error::Unreachable(_))) {
            break;
        }
    }
    result
}

pub fn find_leaders(shared: &Shared) -> Result<()> {
    let mut backoff = Backoff::default();
    for attempt in 0.. {
        let (mut addresses, topics) = {
            let state = shared.state();
            let topics: BTreeSet<_> = state.partitions.keys().map(|it| it.topic.to_string()).collect();
            (Vec::from_iter(state.addresses.values().chain(&shared.settings.bootstrap).cloned()), topics)
        };
        // The broker that was asked last time may be cut off from the others.
        let first = attempt % addresses.len().max(1);
        addresses.rotate_left(first);
        let topic = |name: String| MetadataRequestTopic::default().with_name(Some(TopicName(name.into())));
        let request = MetadataRequest::default()
            .with_topics(Some(topics.into_iter().map(topic).collect()))
            .with_allow_auto_topic_creation(false);
        let answer = with_any_broker(&addresses, &shared.settings, |mut connection| {
            Metadata::read(&connection.ask(ApiKey::Metadata, METADATA_VERSION, &request)?)
                .ok_or_else(malformed)
        });
        let is_done = match answer {
            Ok(metadata) => shared.change(|state| apply(metadata, state))?,
            Err(Error::Unreachable(reason)) => {
                tracing::debug!("cannot look up leaders: {reason}");
                false
            }
            Err(error) => return Err(error),
        };
        if is_done || !shared.sleep(backoff.fail().min(LONGEST_PAUSE)) {
            break;
        }
    }
    Ok(())
}

/// Says whether every partition now has a leader.
fn apply(metadata: Metadata, state: &mut State) -> Result<bool> {
    state.addresses.extend(metadata.brokers);
    for (partition, known) in &mut state.partitions {
        let Some(topic) = metadata.topics.iter().find(|topic| topic.name == *partition.topic) else {
            continue;
        };
        match topic.error {
            0 => {}
            code if code == ResponseError::TopicAuthorizationFailed.code() => {
                return Err(refused(partition, code));
            }
            _ => continue,
        }
        if topic.id.is_nil() {
            return Err(Error::Unsupported(format!("topic {} has no id", topic.name)));
        }
        if *known.topic_id.get_or_insert(topic.id) != topic.id {
            return Err(Error::Step(Failure::Transient(format!("topic {} has a new id", topic.name))));
        }
        let leader =
            topic.leaders.iter().find(|(index, _)| *index == partition.index).map(|(_, leader)| *leader);
        let leader =
            leader.filter(|it| it.epoch >= known.newest_epoch && state.addresses.contains_key(&it.broker));
        if let Some(leader) = leader.filter(|leader| Some(*leader) != known.leader) {
            known.newest_epoch = leader.epoch;
            known.set_leader(Some(leader));
        }
    }
    state.is_finding_leaders = state.partitions.values().any(|known| known.leader.is_none());
    Ok(!state.is_finding_leaders)
}
