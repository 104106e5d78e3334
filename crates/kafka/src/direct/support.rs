//! Decides whether a process can fetch directly, and says once why not.

use std::sync::{Arc, Mutex};

use tidemark_core::sync::lock;
use tidemark_engine::failure::{Failure, Result};
use tidemark_pipeline::{Fetch, Kafka};

use super::error::Error;
use super::leaders::with_any_broker;
use super::settings::Settings;

enum Verdict {
    Unknown,
    Supported(Arc<Settings>),
    Unsupported,
}

pub struct Support {
    kafka: Kafka,
    verdict: Mutex<Verdict>,
}

impl Support {
    pub fn new(kafka: &Kafka) -> Self {
        Self { kafka: kafka.clone(), verdict: Verdict::Unknown.into() }
    }

    /// The settings for a direct reader, or `None` if librdkafka is to fetch. The first call tries a broker.
    pub(super) fn settings(&self) -> Result<Option<Arc<Settings>>> {
        let mut verdict = lock(&self.verdict);
        match &*verdict {
            Verdict::Unknown => {}
            Verdict::Supported(settings) => return Ok(Some(Arc::clone(settings))),
            Verdict::Unsupported => return Ok(None),
        }
        let tried = Settings::of(&self.kafka)
            .and_then(|it| with_any_broker(&it.bootstrap, &it, |_| Ok(())).map(|()| Arc::new(it)));
        match tried {
            Ok(settings) => {
                *verdict = Verdict::Supported(Arc::clone(&settings));
                Ok(Some(settings))
            }
            Err(Error::Unsupported(reason)) => self.give_up(&mut verdict, &reason).map(|()| None),
            Err(Error::Unreachable(reason)) if self.kafka.fetch == Fetch::Direct => {
                Err(Failure::Transient(format!("cannot reach Kafka at {}: {reason}", self.kafka.brokers)))
            }
            // librdkafka has just connected, so it may know a way that this does not.
            Err(Error::Unreachable(reason)) => {
                tracing::info!(
                    "fetching through librdkafka, because no broker took a direct connection: {reason}"
                );
                Ok(None)
            }
            Err(Error::Step(failure)) => Err(failure),
        }
    }

    /// What a step is to make of an error of its reader.
    pub(super) fn failure(&self, error: Error) -> Failure {
        match error {
            Error::Step(failure) => failure,
            Error::Unreachable(reason) => Failure::Transient(reason),
            Error::Unsupported(reason) => {
                self.give_up(&mut lock(&self.verdict), &reason).err().unwrap_or(Failure::Transient(reason))
            }
        }
    }

    fn give_up(&self, verdict: &mut Verdict, reason: &str) -> Result<()> {
        if self.kafka.fetch == Fetch::Direct {
            return Err(Failure::Fatal(format!(
                "it cannot fetch directly, because {reason}. Remove `fetch = \"direct\"` from [kafka]"
            )));
        }
        if !matches!(std::mem::replace(verdict, Verdict::Unsupported), Verdict::Unsupported) {
            tracing::info!("fetching through librdkafka, which takes more CPU, because {reason}");
        }
        Ok(())
    }
}
