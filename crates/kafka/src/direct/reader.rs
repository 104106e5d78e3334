//! The step's end of the direct way.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tidemark_engine::failure::{Failure, Result};
use tidemark_engine::input::TopicId;
use tidemark_engine::log::{Start, Take};
use tidemark_engine::records::{Fetched, Offset, Partition};

use super::broker_thread::BrokerThread;
use super::chunk::Chunk;
use super::error::{self, Error};
use super::leaders::find_leaders;
use super::settings::Settings;
use super::shared::{News, Shared};
use super::support::Support;

/// Reads committed records from exactly the offsets it is told. It stays on the thread that made it, and unparks
/// that thread when there is something to fetch.
pub struct DirectReader {
    support: Arc<Support>,
    shared: RefCell<Arc<Shared>>,
    /// The chunk that is being handed over, and the index of its next record.
    current: RefCell<Option<(Partition, Chunk, usize)>>,
}

impl DirectReader {
    /// `None` if the settings or the brokers need librdkafka.
    pub fn new(support: &Arc<Support>) -> Result<Option<Self>> {
        let reader = |settings: Arc<Settings>| Self {
            support: Arc::clone(support),
            shared: Arc::new(Shared::new(settings, &[])).into(),
            current: RefCell::default(),
        };
        Ok(support.settings()?.map(reader))
    }

    /// Stops reading its present partitions, and reads these.
    pub fn read(&self, starts: &[Start]) -> Result<()> {
        let mut shared = self.shared.borrow_mut();
        shared.close();
        *shared = Arc::new(Shared::new(Arc::clone(&shared.settings), starts));
        self.current.take();
        start_threads(&shared)
    }

    /// Starts the threads that a change of leaders calls for.
    pub fn serve_events(&self) -> Result<()> {
        start_threads(&self.shared.borrow())
    }

    pub fn set_paused(&self, partition: &Partition, paused: bool) {
        self.shared.borrow().set_paused(partition, paused);
    }

    /// The high watermark that the last fetch brought.
    pub fn known_end(&self, partition: &Partition) -> Option<Offset> {
        self.shared.borrow().state().partitions.get(partition)?.high_watermark
    }

    /// The id that the topic is fetched by. `None` unless all its partitions are being fetched, since only then
    /// would its deletion show.
    pub fn topic_id(&self, topic: &str) -> Option<TopicId> {
        let shared = self.shared.borrow();
        let state = shared.state();
        let mut own = state.partitions.iter().filter(|(partition, _)| *partition.topic == *topic).peekable();
        let id = own.peek()?.1.topic_id?;
        own.all(|(_, known)| known.leader.is_some() && !known.is_paused).then(|| id.simple().to_string())
    }

    /// Hands over at most `most` waiting records, and says whether there was anything. It never waits.
    pub fn fetch(&self, most: usize, take: &mut Take<'_>) -> Result<bool> {
        let (mut left, mut has_news) = (most, false);
        while left > 0 {
            let (partition, chunk, next) = match self.current.take() {
                Some(current) => current,
                None => {
                    let popped = self.shared.borrow().pop().map_err(|error| self.support.failure(error))?;
                    match popped {
                        Some((partition, News::Records(chunk))) => (partition, chunk, 0),
                        Some((partition, News::End(end))) => {
                            take(&partition, Fetched::End(end))?;
                            has_news = true;
                            continue;
                        }
                        None => break,
                    }
                }
            };
            let end = chunk.records.len().min(next + left);
            take(&partition, Fetched::Records(&chunk.part(next..end)))?;
            (left, has_news) = (left - (end - next), true);
            self.current.replace((end < chunk.records.len()).then_some((partition, chunk, end)));
        }
        Ok(has_news)
    }
}

impl Drop for DirectReader {
    fn drop(&mut self) {
        self.shared.get_mut().close();
    }
}

fn start_threads(shared: &Arc<Shared>) -> Result<()> {
    let state = &mut *shared.state();
    for partition in state.partitions.values().filter(|_| !state.is_closed) {
        match partition.leader.map(|leader| leader.broker) {
            None if !std::mem::replace(&mut state.is_finding_leaders, true) => {
                spawn(shared, "find-leaders".to_owned(), find_leaders)?;
            }
            Some(broker) if state.served_brokers.insert(broker) => {
                spawn(shared, format!("fetch-{broker}"), move |shared| {
                    BrokerThread::new(shared, broker).run()
                })?;
            }
            _ => {}
        }
    }
    Ok(())
}

fn spawn(
    shared: &Arc<Shared>,
    name: String,
    work: impl FnOnce(&Shared) -> error::Result<()> + Send + 'static,
) -> Result<()> {
    let (shared, span) = (Arc::clone(shared), tracing::Span::current());
    let thread = std::thread::Builder::new().name(name).spawn(move || {
        let _span = span.entered();
        let panicked =
            |_| Err(Error::Step(Failure::Fatal("a fetch panicked, which is a bug in Tidemark".to_owned())));
        if let Err(error) = catch_unwind(AssertUnwindSafe(|| work(&shared))).unwrap_or_else(panicked) {
            shared.fail(error);
        }
    });
    thread.map(drop).map_err(|error| Failure::Transient(format!("cannot start a thread: {error}")))
}
