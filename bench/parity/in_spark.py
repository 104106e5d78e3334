"""Runs a case in Spark Structured Streaming, with a micro-batch for each batch of the input."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from cases import Case
from inputs import FIELDS, WATERMARK_SECONDS, Batches, closing_event, lines
from pyspark.sql import SparkSession

SCHEMA = ", ".join(f"{name} {spark}" for name, (_, spark) in FIELDS.items())
# For deduplication the watermark is also how long Spark remembers an id.
DEDUPE_SECONDS = 300
STREAMING = "org.apache.spark.sql.execution.streaming"


def session(folder: Path) -> Any:
    settings = {
        "spark.master": "local[1]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.log.level": "ERROR",
        # A busy machine can miss heartbeats for longer than the default allows.
        "spark.network.timeout": "1h",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.streaming.checkpointLocation": str(folder / "checkpoints"),
        "spark.sql.streaming.checkpoint.fileChecksum.enabled": "false",
        # The default starts a process for each rename on a local disk.
        "spark.sql.streaming.checkpointFileManagerClass": (
            f"{STREAMING}.checkpointing.FileSystemBasedCheckpointFileManager"
        ),
    }
    return SparkSession.builder.config(map=settings).getOrCreate()


def view(spark: Any, case: Case, stream: str, batches: Batches, folder: Path) -> None:
    folder.mkdir(parents=True)
    if case.mode == "append" and not case.dedupe:
        batches = [*batches, [closing_event(stream)]]
    for number, batch in enumerate(batches, 1):
        path = folder / f"{number}.jsonl"
        path.write_text(lines(batch))
        # Spark takes files in the order of their times.
        os.utime(path, (number, number))
    rows = spark.readStream.schema(SCHEMA).options(maxFilesPerTrigger=1, mode="FAILFAST").json(str(folder))
    rows = rows.withWatermark("time", f"{DEDUPE_SECONDS if case.dedupe else WATERMARK_SECONDS} seconds")
    if case.dedupe:
        rows = rows.dropDuplicatesWithinWatermark(list(case.dedupe))
    rows.createOrReplaceTempView(stream)


def run(spark: Any, case: Case, streams: dict[str, Batches], folder: Path) -> list[dict[str, Any]]:
    for stream in case.streams:
        view(spark, case, stream, streams[stream], folder / stream)
    writer = spark.sql(case.query).writeStream.format("memory").queryName(f"case_{case.name}")
    writer.outputMode(case.mode).trigger(availableNow=True).start().awaitTermination()
    spark.table(f"case_{case.name}").createOrReplaceTempView("result")
    rows = [row.asDict() for row in spark.sql(case.then).collect()]
    if case.mode == "update":
        return list({tuple(row[column] for column in case.key): row for row in rows}.values())
    return rows
