//! `delivery = "at_least_once"`, and who may read a stream whose rows can repeat.

use crate::file::{Checked, Item};
use crate::{Export, Job, JobKind};

pub const DELIVERY: &str = "delivery";

/// Whether a transform's section asks for at least once.
pub fn read(item: &Item) -> Checked<bool> {
    let choices = [("exactly_once", false), ("at_least_once", true)];
    let is_at_least_once = item.read(DELIVERY, |item| item.choice(&choices))?.unwrap_or(false);
    if is_at_least_once {
        item.refuse("dedupe", "needs a transaction for its state, so it cannot go with `at_least_once`")?;
    }
    Ok(is_at_least_once)
}

/// Refuses a job that would take a repeated row of `maker` for a new one.
pub fn check_reader(job: &Job, item: &Item, maker: &Job) -> Checked<()> {
    let replaces_rows = matches!(job.kind, JobKind::Store(_) | JobKind::Export(Export::Postgres(_)));
    if replaces_rows || !maker.is_at_least_once() {
        return Ok(());
    }
    let message = format!(
        "`{}` cannot read `{}`, whose rows may repeat after a crash; only a store or an export to PostgreSQL \
         keeps each once",
        job.name, maker.name
    );
    let help = format!("remove `delivery` from [transform.{}], or read the stream that it reads", maker.name);
    Err(item.get("from").unwrap_or(item).wrong(message).help(help))
}
