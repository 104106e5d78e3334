//! Brings what the server has to what the pipeline file says, without losing a value.
//!
//! It looks, takes one step and looks again. So a copy that dies half-way, or two that start at once, end in
//! the same place, and ownership is checked again after each `CREATE ... IF NOT EXISTS`.

use tidemark_clickhouse::{Connection, Error, Table};
use tidemark_pipeline::Pipeline;

use crate::catalog::{Catalog, Object};
use crate::client::runtime;
use crate::columns::Columns;
use crate::definition::{self, SYNC_SETTINGS, storage_name};
use crate::metadata::Layout;
use crate::migration_step::MigrationStep;
use crate::sql::alter;
use crate::{stored_rows, ttl};

/// More steps than one copy ever needs. Only copies with different pipeline files reach it, by undoing each
/// other's.
const MAX_STEPS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    Start,
    /// Rows are about to be stored again, so a column that may be a renamed one is simply added.
    Reset,
}

/// Migrates the store's tables and view, and gives the catalog as it is afterwards.
pub async fn reconcile(connection: &Connection, table: &Table, occasion: Occasion) -> Result<Catalog, Error> {
    let (mut failed, mut skipped) = (None::<(String, Error)>, Vec::new());
    for _ in 0..MAX_STEPS {
        let catalog = Catalog::read(connection, table).await?;
        let steps = steps(table, &catalog, occasion).map_err(Error::fatal)?;
        let Some(step) = steps.into_iter().find(|step| !skipped.contains(&step.statement)) else {
            if let Some(conflicting_rule) =
                catalog.storage(table).and_then(|storage| ttl::conflicting_rule(table, storage))
            {
                tracing::warn!("`keep` has no effect on {}, whose own TTL is {conflicting_rule}", table.name);
            }
            return Ok(catalog);
        };
        // A step may fail because another copy has just taken it. So a failure counts only if the step is still
        // needed.
        if let Some((_, error)) = failed.take().filter(|(earlier, _)| *earlier == step.statement) {
            let error = error.while_doing(&format!("{} for {}.{}", step.purpose, table.database, table.name));
            if !step.is_optional || error.is_transient() {
                return Err(error);
            }
            tracing::warn!("{error}. The store goes on; a user who may can run: {}", step.statement);
            skipped.push(step.statement);
            continue;
        }
        let warning = warning(connection, table, &step).await;
        match connection.execute(&step.statement.clone().into()).await {
            Ok(()) => {
                tracing::debug!(job = table.job, "{}", step.statement.lines().next().unwrap_or_default());
                if let Some(warning) = warning {
                    tracing::warn!("{}.{}: {warning}", table.database, table.name);
                }
            }
            Err(error) => failed = Some((step.statement, error)),
        }
    }
    Err(Error::transient(format!(
        "{}.{} keeps changing; is a copy with another pipeline file running?",
        table.database, table.name
    )))
}

/// What the pipeline's stores would do to their tables if they started now, as a script with comments.
/// Fails where a store would stop, and changes nothing.
pub fn pending_changes(pipeline: &Pipeline) -> anyhow::Result<String> {
    let (connection, mut script) = (Connection::new(&pipeline.clickhouse)?, String::new());
    runtime()?.block_on(async {
        for table in Table::all(pipeline) {
            definition::check_names(&table)?;
            let catalog = Catalog::read(&connection, &table).await?;
            let steps = steps(&table, &catalog, Occasion::Start).map_err(Error::fatal)?;
            if steps.is_empty() {
                script += &format!("-- {}: no change\n", table.job);
            }
            for step in steps {
                let warning = warning(&connection, &table, &step).await;
                let note = warning.map_or(step.purpose, |warning| warning.replace(['\n', '\r'], " "));
                script += &format!("-- {}: {note}\n{};\n", table.job, step.statement);
            }
        }
        Ok(script)
    })
}

async fn warning(connection: &Connection, table: &Table, step: &MigrationStep) -> Option<String> {
    let Some(keep) = table.keep.filter(|_| step.expires_rows) else { return step.warning.clone() };
    // A user who may change the TTL need not be allowed to count.
    let rows = match stored_rows::expired(connection, table).await {
        Ok(0) => return None,
        Ok(count) => format!("{count} stored rows"),
        Err(_) => "any stored rows".to_owned(),
    };
    Some(format!("keep = \"{keep}\" removes {rows} that are older, for good"))
}

/// The steps that the tables still need, in the order in which they have to be taken.
fn steps(table: &Table, catalog: &Catalog, occasion: Occasion) -> Result<Vec<MigrationStep>, String> {
    if let Some(found) = catalog.other_layout(table) {
        return Err(layout_conflict(table, found));
    }
    let (storage, view) = (catalog.get(&storage_name(table)), catalog.get(&table.name));
    let mut steps = Vec::new();
    if !catalog.has_database {
        steps.push(MigrationStep::new("create the database", definition::create_database(table)));
    }
    match storage {
        Some(storage) => steps.extend(changes(&Columns { table, catalog, storage }, occasion)?),
        None => {
            let warning = view.filter(|_| occasion == Occasion::Start).map(|_| {
                format!(
                    "its table was dropped outside Tidemark, and is made again with no rows. \
                     `tidemark reset FILE {}` stores again those that Kafka still has",
                    table.job
                )
            });
            steps.push(
                MigrationStep::new("create the table", definition::create_storage(table))
                    .with_warning(warning),
            );
        }
    }
    if let Some(cluster) = table.cluster.as_ref().filter(|_| catalog.get(&table.rows_name()).is_none()) {
        steps.push(MigrationStep::new(
            "create the Distributed table",
            definition::create_distributed(table, cluster),
        ));
    }
    let verb = match view.zip(storage) {
        Some((view, storage)) => (!is_view_current(table, view, storage)).then_some("CREATE OR REPLACE VIEW"),
        None => Some("CREATE VIEW IF NOT EXISTS"),
    };
    steps
        .extend(verb.map(|verb| MigrationStep::new("create the view", definition::create_view(table, verb))));
    Ok(steps)
}

fn changes(columns: &Columns<'_>, occasion: Occasion) -> Result<Vec<MigrationStep>, String> {
    let Columns { table, catalog, storage } = *columns;
    columns.check_owners()?;
    columns.check_types()?;
    if occasion == Occasion::Start && (storage.has_rows || table.cluster.is_some()) {
        columns.check_renames()?;
        columns.check_unproven_renames()?;
    }
    let distributed = table.cluster.as_ref().and_then(|_| catalog.get(&table.rows_name()));
    let steps = [
        columns.rename(),
        ttl::step(table, storage, tidemark_runtime::now())?,
        // Must come before `add`: a new column may take a renamed one's old name, and would inherit its recorded
        // origin.
        columns.update_metadata(),
        columns.add(),
        columns.allow_null(),
        columns.retire(),
        sync(table, storage),
        distributed.and_then(|distributed| columns.update_distributed(distributed)),
    ];
    Ok(steps.into_iter().flatten().collect())
}

/// Turns the fsync settings on or off. Replicas do not share settings, so this needs an `ALTER` of its own, which a
/// cluster runs on each of them.
fn sync(table: &Table, storage: &Object) -> Option<MigrationStep> {
    if SYNC_SETTINGS.iter().all(|name| storage.engine.is_on(name) == table.sync) {
        return None;
    }
    let (purpose, change) = if table.sync {
        let settings = SYNC_SETTINGS.map(|name| format!("{name} = 1"));
        ("sync inserts to the disk", format!("MODIFY SETTING {}", settings.join(", ")))
    } else {
        ("stop syncing inserts", format!("RESET SETTING {}", SYNC_SETTINGS.join(", ")))
    };
    alter(table, &storage.name, &[change]).map(|statement| MigrationStep::new(purpose, statement).optional())
}

pub fn layout_conflict(table: &Table, found: &Layout) -> String {
    format!(
        "{}.{} holds {}, and the pipeline file now needs {}. Store into a table of another name. If Kafka \
         still has every event, `tidemark reset FILE {} --to earliest` rebuilds this one instead; if not, \
         `--discard-history` gives up the rows that it cannot rebuild",
        table.database,
        table.name,
        found.describe(),
        Layout::of(table).describe(),
        table.job,
    )
}

/// Whether the view has the wanted columns and types. A view keeps the types that its table had when it was made.
fn is_view_current(table: &Table, view: &Object, storage: &Object) -> bool {
    let wanted = definition::shown_columns(table)
        .into_iter()
        .map(|(name, source)| (name, storage.column_type(source)));
    wanted.eq(view.columns.iter().map(|column| (column.name.as_str(), Some(column.ty.as_str()))))
}
