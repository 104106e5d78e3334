"""Reads what the exporter wrote with other people's libraries, and prints each row as a line of JSON.

It also writes files for Tidemark to read.
"""

from __future__ import annotations

import gzip
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import boto3
import pyarrow as pa
from deltalake import DeltaTable
from pyarrow import csv, dataset, orc, parquet


def bucket(endpoint: str) -> Any:
    keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
    return boto3.resource("s3", endpoint_url=endpoint, region_name="us-east-1", **keys).Bucket("lake")


def download(url: str, folder: Path) -> Path:
    endpoint, prefix = url.split("/lake/")
    for item in bucket(endpoint).objects.filter(Prefix=f"{prefix}/"):
        (folder / item.key).parent.mkdir(parents=True, exist_ok=True)
        (folder / item.key).write_bytes(item.get()["Body"].read())
    return folder / prefix


def read(kind: str, folder: Path) -> Any:
    if kind == "delta":
        return DeltaTable(folder).to_pyarrow_table()
    # Text formats carry no types, and a guess would make floats of the money.
    money = {"price": pa.decimal128(38, 6), "at": pa.timestamp("us", "UTC"), "note": pa.string()}
    nulls = csv.ConvertOptions(column_types=money, strings_can_be_null=True, quoted_strings_can_be_null=False)
    formats = {
        "parquet": "parquet",
        "csv": dataset.CsvFileFormat(csv.ParseOptions(newlines_in_values=True), convert_options=nulls),
    }
    return dataset.dataset(folder, format=formats[kind], partitioning="hive").to_table()


def maintain(folder: str) -> None:
    """What a lake's owner does at night. It leaves no commit of the exporter's in the log."""
    DeltaTable(folder).alter.set_table_properties({"delta.logRetentionDuration": "interval 0 seconds"})
    DeltaTable(folder).optimize.compact()
    DeltaTable(folder).vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
    DeltaTable(folder).create_checkpoint()
    DeltaTable(folder).cleanup_metadata()


def samples(folder: Path) -> None:
    """A file in each format, plain and gzipped. The k-th has rows 2k and 2k + 1, noted with its ending."""
    writers = {
        "csv": csv.write_csv,
        "json": lambda table, file: file.write(json.dumps(table.to_pylist(), indent=2).encode()),
        "jsonl": lambda table, file: file.write("\n".join(map(json.dumps, table.to_pylist())).encode()),
        "orc": orc.write_table,
        "parquet": parquet.write_table,
    }
    folder.mkdir(exist_ok=True)
    for k, name in enumerate(f"{kind}{zipped}" for kind in writers for zipped in ("", ".gz")):
        file = pa.BufferOutputStream()
        writers[name.removesuffix(".gz")](pa.table({"n": [2 * k, 2 * k + 1], "note": [name, name]}), file)
        contents = file.getvalue().to_pybytes()
        (folder / f"rows.{name}").write_bytes(gzip.compress(contents) if name.endswith(".gz") else contents)


def main(action: str, place: str) -> None:
    if action == "samples":
        samples(Path(place))
    elif action == "maintain":
        maintain(place)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            folder = download(place, Path(scratch)) if place.startswith("http://") else Path(place)
            for row in read(action, folder).to_pylist():
                print(json.dumps(row, default=str))


if __name__ == "__main__":
    main(*sys.argv[1:])
