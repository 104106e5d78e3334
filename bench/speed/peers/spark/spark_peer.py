"""The jobs in Spark Structured Streaming. Takes orders as `../Peer.java` describes.

Spark's state is exactly once, but its Kafka sink offers at least once and no more. No row passes
through Python.
"""

from __future__ import annotations

import os
import sys
import threading
import traceback
from typing import Any

from pyspark.sql import SparkSession, functions

Order = dict[str, str]

FIELDS = {
    "a": ["event_type", "country", "ad_format"],
    "b": ["event_id", "event_type", "country", "ad_format"],
    "c": ["event_id", "user_id", "campaign_id", "event_type"],
    "d": ["user_id"],
}
# Small batches take the warm-up through every stage several times.
BATCH_EVENTS = {"backlog": 2_000_000, "warm-up": 200_000}
STATE = "org.apache.spark.sql.execution.streaming.state"


def session(order: Order) -> Any:
    settings = {
        "spark.master": f"local[{order['cores']}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": order["cores"],
        # A filter pushed into `from_json` parses each record twice.
        "spark.sql.optimizer.enableJsonExpressionOptimization": "false",
        "spark.sql.streaming.checkpoint.fileChecksum.enabled": "false",
        # The default starts a `readlink` process for each rename on a local disk.
        "spark.sql.streaming.checkpointFileManagerClass": (
            "org.apache.spark.sql.execution.streaming.checkpointing.FileSystemBasedCheckpointFileManager"
        ),
    }
    if order["job"] not in ("a", "filter"):
        settings |= {
            "spark.sql.streaming.stateStore.providerClass": f"{STATE}.RocksDBStateStoreProvider",
            "spark.sql.streaming.stateStore.rocksdb.changelogCheckpointing.enabled": "true",
            "spark.sql.streaming.stateStore.rocksdb.trackTotalNumberOfRows": "false",
        }
    return SparkSession.builder.config(map=settings).getOrCreate()


def records(spark: Any, order: Order) -> Any:
    options = {
        "kafka.bootstrap.servers": order["brokers"],
        "kafka.isolation.level": "read_committed",
        "kafka.max.poll.records": "10000",
        "subscribe": order["input"],
        "startingOffsets": "earliest",
    }
    if order["mode"] in BATCH_EVENTS:
        options["maxOffsetsPerTrigger"] = str(BATCH_EVENTS[order["mode"]])
    return spark.readStream.format("kafka").options(**options).load()


def events(spark: Any, order: Order) -> Any:
    texts = ", ".join(f"{name} STRING" for name in FIELDS[order["job"]])
    schema = f"{texts}, timestamp TIMESTAMP, revenue DECIMAL(8, 6)"
    # `inline` keeps the optimiser from copying the parse into each filter above it.
    return records(spark, order).selectExpr(f"inline(array(from_json(CAST(value AS STRING), '{schema}')))")


def totals(rows: Any, window: Any, *by: str) -> Any:
    count, revenue = (
        functions.count("*").alias("event_count"),
        functions.sum("revenue").alias("total_revenue"),
    )
    ends = ["window.start AS window_start", "window.end AS window_end"]
    return (
        rows.groupBy(window, *by).agg(count, revenue).selectExpr(*ends, *by, "event_count", "total_revenue")
    )


def per_minute(rows: Any) -> Any:
    figures = totals(rows, functions.window("timestamp", "1 minute"), *FIELDS["a"])
    return figures.selectExpr("*", "round(total_revenue / event_count, 4) AS avg_revenue")


def join(rows: Any) -> Any:
    clicks = rows.where("event_type = 'click'").selectExpr(
        "timestamp AS clicked_at", "event_id AS click_id", "user_id", "campaign_id", "revenue"
    )
    shown = rows.where("event_type = 'impression'").selectExpr(
        "timestamp AS shown_at", "event_id AS impression_id", "user_id AS viewer", "campaign_id AS campaign"
    )
    on = functions.expr(
        "user_id = viewer AND campaign_id = campaign"
        " AND shown_at >= clicked_at - INTERVAL 5 MINUTES AND shown_at <= clicked_at"
    )
    pairs = clicks.withWatermark("clicked_at", "1 minute").join(
        shown.withWatermark("shown_at", "1 minute"), on
    )
    return pairs.select("clicked_at", "shown_at", "click_id", "impression_id", "revenue")


def results(rows: Any, order: Order) -> Any:
    if order["job"] == "c":
        return join(rows)
    if order["job"] == "b":
        # Spark remembers a key for as long as the watermark's delay.
        return per_minute(
            rows.withWatermark("timestamp", "10 minutes").dropDuplicatesWithinWatermark(["event_id"])
        )
    rows = rows.withWatermark("timestamp", "1 minute")
    if order["job"] == "a":
        return per_minute(rows)
    window = functions.window("timestamp", "5 minutes", "10 seconds")
    return totals(rows, window, "user_id").where(f"event_count >= {order['busy']}")


def start_filter(spark: Any, order: Order) -> Any:
    """In continuous mode, which delivers at least once."""
    is_kept = "get_json_object(CAST(value AS STRING), '$.event_type') = 'impression'"
    options = {
        "kafka.bootstrap.servers": order["brokers"],
        "kafka.linger.ms": "0",
        "topic": order["output"],
        "checkpointLocation": order["folder"],
    }
    writer = records(spark, order).where(is_kept).select("value").writeStream.format("kafka")
    return writer.options(**options).trigger(continuous="1 second").start()


def start(spark: Any, order: Order) -> Any:
    if order["job"] == "filter":
        return start_filter(spark, order)
    updates = order["job"] in ("a", "b")
    key = ["concat_ws(' ', window_start, event_type, country, ad_format) AS key"] if updates else []
    rows = results(events(spark, order), order).selectExpr(*key, "to_json(struct(*)) AS value")
    options = {
        "kafka.bootstrap.servers": order["brokers"],
        "kafka.batch.size": str(256 << 10),
        "topic": order["output"],
        "checkpointLocation": order["folder"],
    }
    writer = rows.writeStream.format("kafka").options(**options).outputMode("update" if updates else "append")
    if order["mode"] == "live":
        return writer.trigger(processingTime=f"{order['commit_ms']} milliseconds").start()
    return writer.trigger(availableNow=True).start()


def watch(query: Any, stopping: threading.Event) -> None:
    try:
        query.awaitTermination()
        print("done", flush=True)
        for batch in query.recentProgress:
            print(batch["numInputRows"], "rows:", batch["durationMs"], file=sys.stderr)
    except Exception:
        if not stopping.is_set():
            traceback.print_exc()
            os._exit(1)


def main() -> None:
    while line := sys.stdin.readline():
        order = dict(pair.split("=", 1) for pair in line.rstrip("\n").split("\t"))
        spark = session(order)
        query, stopping = start(spark, order), threading.Event()
        print("started", flush=True)
        watcher = threading.Thread(target=watch, args=(query, stopping))
        watcher.start()
        sys.stdin.readline()
        stopping.set()
        query.stop()
        watcher.join()
        # Otherwise the job's state stores and heap would count towards the next run's peak memory.
        store = getattr(spark._jvm, f"{STATE}.StateStore")
        store.stop()
        spark._jvm.System.gc()
        print("stopped", flush=True)


if __name__ == "__main__":
    main()
