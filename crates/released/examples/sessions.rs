//! A keyed operator: one row for each visit of a user, which ends at a checkout or after 30 quiet minutes.
//!
//! `cargo run -p tidemark-runtime --example sessions -- --pipeline crates/runtime/examples/visits.toml`

use std::process::ExitCode;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemark_core::{Decimal, EventTime, Span};
use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::Work;
use tidemark_runtime::keyed::{self, Group, Keyed};

#[derive(Deserialize)]
pub struct Click {
    user_id: String,
    page: String,
    amount: Option<Decimal>,
}

#[derive(Serialize, Deserialize)]
pub struct Visit {
    user_id: String,
    started: EventTime,
    ended: EventTime,
    pages: u32,
    spent: Option<Decimal>,
}

pub struct Visits {
    quiet: Span,
}

impl Keyed for Visits {
    type Input = Click;
    type State = Visit;
    type Output = Visit;

    fn on_row(&self, click: Click, group: &mut Group<'_, Self>) {
        let now = group.time();
        let fresh = Visit { user_id: click.user_id, started: now, ended: now, pages: 0, spent: None };
        let visit = group.state.take().unwrap_or(fresh);
        let visit = Visit { ended: now, pages: visit.pages + 1, ..visit };
        if click.page == "checkout" {
            group.emit(Visit { spent: click.amount, ..visit });
            group.timeout = None;
        } else {
            group.state = Some(visit);
            group.timeout = Some(now + self.quiet);
        }
    }

    fn on_timeout(&self, group: &mut Group<'_, Self>) {
        if let Some(visit) = group.state.take() {
            group.emit(Visit { ended: group.time(), ..visit });
        }
    }
}

pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    (job.name == "visits")
        .then(|| keyed::work(pipeline, job, Visits { quiet: Span::minutes(30) }))
        .transpose()
}

fn main() -> ExitCode {
    tidemark_runtime::main(build)
}
