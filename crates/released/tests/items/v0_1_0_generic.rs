//! The generic methods of release 0.1.0, which can be named only by a call.

use std::sync::Arc;

use tidemark_clickhouse::{Connection, Sql};
use tidemark_core::codec::Reader;
use tidemark_core::expr::Expr;
use tidemark_core::{Batch, Changes, Column, DataType, EventTime, Field, Ledger, RowId, Value};
use tidemark_pipeline::{Pipeline, Secret};
use tidemark_runtime::kafka::{Cluster, Transactor};
use tidemark_runtime::keyed::{Group, Keyed};
use tidemark_runtime::rig::Rig;
use tidemark_runtime::simulation::Simulation;
use tidemark_runtime::{Build, Stop};

async fn clickhouse(connection: Connection, mut sql: Sql) {
    let _ = sql.bind(1, "Int64");
    let _ = connection.with_setting("max_threads", 1).select::<u64>(&sql).await;
}

fn core(mut reader: Reader<'_>, expr: &Expr, mut batch: Batch, mut ledger: Ledger) {
    let (row, now) = (&[Value::Null][..], EventTime(0));
    let _ = (reader.array::<4>(), expr.eval(row, now), expr.holds(row, now));
    batch.push(now, RowId(0), row);
    let _ = Column::push_str_prefix::<16>;
    ledger.save(b"", 0, &mut Changes::default(), |_| Vec::new());
    let _ = (Field::required("a", DataType::Int), Field::optional("b", DataType::Int), Secret::new(""));
}

fn kafka(cluster: &Cluster, transactor: &Transactor, stop: &Stop) {
    let _ = cluster.patiently(stop, &|_| {}, || cluster.partitions_where(|_| true));
    let _ = transactor.transact(|transaction| transaction.flush());
}

fn keyed<K: Keyed>(logic: &K, row: K::Input, output: K::Output, group: &mut Group<'_, K>) {
    let _: (&Option<K::State>, _) = (&group.state, (group.timeout, group.time(), group.key(), K::IN_ORDER));
    group.emit(output);
    logic.on_row(row, group);
    logic.on_timeout(group);
}

fn testing(pipeline: &Arc<Pipeline>, build: Build, mut rig: Rig) -> anyhow::Result<()> {
    Simulation::new(pipeline, build, 1)?.send("events", 0, "{}");
    rig.send("events", ["{}"])
}
