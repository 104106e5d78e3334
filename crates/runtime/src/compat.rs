//! The paths and names that release 0.1.0 had in this crate, for the programs that were written against it.
//!
//! Tidemark's own code uses the crates that these lead to.

pub use tidemark_admin::{reset, retry, status};
pub use tidemark_engine::commit::RowCounts as Tally;
pub use tidemark_engine::{records, topics};

pub mod kafka {
    pub use tidemark_engine::log::{Outcome, Seek};
    pub use tidemark_kafka::*;
}

pub mod packed {
    pub use tidemark_engine::records::Unpacked;
}

pub mod simulation {
    pub use tidemark_testkit::{Simulation, Unfinished};
}

/// For each directive of a `TIDEMARK_LOG` filter that names code which has left this crate, one for its new place.
pub(crate) fn moved_log_targets(filter: &str) -> String {
    const MOVED: [(&str, &str); 4] = [
        ("tidemark_runtime::step", "tidemark_engine"),
        ("tidemark_runtime::kafka", "tidemark_kafka"),
        ("tidemark_runtime::reset", "tidemark_admin"),
        ("tidemark_runtime::keyed", "tidemark_keyed"),
    ];
    let mut added = String::new();
    for directive in filter.split(',') {
        let (target, level) = directive.split_once('=').unwrap_or((directive, "trace"));
        let names = |old: &str| target == "tidemark_runtime" || target.starts_with(old);
        added.extend(MOVED.iter().filter(|(old, _)| names(old)).map(|(_, new)| format!("{new}={level},")));
    }
    added
}

pub mod rig {
    use std::collections::BTreeMap;

    use anyhow::Context;
    use tidemark_core::{Batch, Counts, EventTime, Fault, Late, Origin, Prepare, Progress, Reject};
    use tidemark_formats::JsonDecoder;
    pub use tidemark_testkit::Emitted;
    use tidemark_testkit::OperatorHarness;

    use crate::Build;

    /// An [`OperatorHarness`] behind the release's fields and methods.
    pub struct Rig {
        pub rows: Vec<Emitted>,
        pub rejects: Vec<Reject>,
        pub late: Vec<Late>,
        pub counts: Counts,
        pub largest_output: usize,
        pub saved: BTreeMap<Vec<u8>, Vec<u8>>,
        pub is_restless: bool,
        pub at: Progress,
        harness: OperatorHarness,
        records_sent: i64,
    }

    impl Rig {
        pub fn new(pipeline: &str, build: Build) -> anyhow::Result<Self> {
            let harness = OperatorHarness::new(pipeline, build)?;
            let inputs = vec![EventTime::MIN; harness.job().inputs.len()];
            Ok(Self {
                rows: Vec::new(),
                rejects: Vec::new(),
                late: Vec::new(),
                counts: Counts::default(),
                largest_output: 0,
                saved: BTreeMap::new(),
                is_restless: false,
                at: Progress { watermark: EventTime::MIN, inputs, now: harness.now },
                harness,
                records_sent: 0,
            })
        }

        /// Unlike the harness, it fails on a record that cannot be decoded, and a dead letter names a line.
        pub fn send(
            &mut self,
            stream: &str,
            records: impl IntoIterator<Item: ToString>,
        ) -> anyhow::Result<()> {
            let records = Vec::from_iter(records.into_iter().map(|record| record.to_string()));
            let input = self.harness.job().inputs.iter().find(|input| input.stream.name == stream);
            let read = &input.with_context(|| format!("the job does not read `{stream}`"))?.stream;
            let mut decoder = JsonDecoder::new(&read.read, &Vec::from_iter(0..read.schema.len()));
            let mut batch = Batch::new(&read.schema);
            for record in &records {
                decoder.decode(record.as_bytes(), &mut batch.columns).with_context(|| record.clone())?;
            }
            if self.at.watermark > self.harness.watermark() {
                self.advance(self.at.watermark)?;
            }
            let sent = self.call(|harness| harness.send(stream, &records));
            for reject in &mut self.rejects {
                if let Origin::Kafka { offset, .. } = reject.origin {
                    reject.origin =
                        Origin::File { path: "-".to_owned(), line: (offset - self.records_sent) as u64 + 1 };
                }
            }
            self.records_sent += records.len() as i64;
            sent
        }

        pub fn advance(&mut self, watermark: EventTime) -> anyhow::Result<()> {
            self.at.watermark = watermark;
            self.at.inputs.fill(watermark);
            self.call(|harness| harness.advance(watermark))
        }

        pub fn restart(&mut self) -> anyhow::Result<()> {
            self.call(OperatorHarness::restart)
        }

        pub fn take_json(&mut self) -> Vec<String> {
            std::mem::take(&mut self.rows).into_iter().map(|row| row.json).collect()
        }

        pub fn first_step(&self) -> &dyn Prepare {
            self.harness.prepare()
        }

        pub fn state_rows(&self) -> u64 {
            self.harness.state_rows()
        }

        pub fn output_watermark(&self) -> EventTime {
            self.harness.operator().map_or(self.at.watermark, |operator| operator.output_watermark(&self.at))
        }

        /// Gives the harness what the test may have set, and takes its results.
        fn call(
            &mut self,
            call: impl FnOnce(&mut OperatorHarness) -> Result<(), Fault>,
        ) -> anyhow::Result<()> {
            let harness = &mut self.harness;
            (harness.now, harness.restarts_after_each_call) = (self.at.now, self.is_restless);
            (harness.saved, harness.largest_output) = (std::mem::take(&mut self.saved), self.largest_output);
            let result = call(harness);
            (self.saved, self.largest_output) = (std::mem::take(&mut harness.saved), harness.largest_output);
            self.rows.append(&mut harness.take_rows());
            self.rejects.append(&mut harness.out.rejects);
            self.late.append(&mut harness.out.late);
            self.counts += std::mem::take(&mut harness.out.counts);
            Ok(result?)
        }
    }
}
