"""Reads what the exporter wrote with other people's libraries, and prints each row as a line of JSON.

It also writes files for Tidemark to read.
"""

from __future__ import annotations

import gzip
import json
import os
import sys
import tempfile
from datetime import date, datetime, timezone
from decimal import Decimal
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


def read_as_one_table(kind: str, folder: Path) -> Any:
    """With every column that any file has. It fails if two files disagree on a type."""
    if kind == "delta":
        return DeltaTable(folder).to_pyarrow_table()
    nulls = csv.ConvertOptions(strings_can_be_null=True, quoted_strings_can_be_null=False)
    formats = {"parquet": "parquet", "jsonl": "json", "csv": dataset.CsvFileFormat(convert_options=nulls)}
    options = {"format": formats[kind], "partitioning": "hive"}
    files = dataset.dataset(folder, **options)
    schema = pa.unify_schemas([files.schema, *(file.physical_schema for file in files.get_fragments())])
    return dataset.dataset(folder, schema=schema, **options).to_table()


def tables(root: Path) -> None:
    """The rows of each folder KIND_NAME, without their nulls and with the folder's name in `table`."""
    for folder in sorted(root.iterdir()):
        for row in read_as_one_table(folder.name.split("_")[0], folder).to_pylist():
            plain = {
                name: float(it) if isinstance(it, Decimal) else it
                for name, it in row.items()
                if it is not None
            }
            print(json.dumps({"table": folder.name, **plain}, default=str))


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


def times(folder: Path) -> None:
    """Files whose column `at` has the first and last time that Tidemark takes, then two beyond those."""
    utc = [
        datetime(1900, 1, 1, tzinfo=timezone.utc),
        datetime(2299, 12, 31, 23, 59, 59, 999999, tzinfo=timezone.utc),
        datetime(1, 1, 1, tzinfo=timezone.utc),
        datetime(9999, 12, 31, 23, 59, 59, 999999, tzinfo=timezone.utc),
    ]
    micros = pa.array(utc, pa.timestamp("us", "UTC"))
    columns = {
        "us": micros,
        "ms": micros.cast(pa.timestamp("ms", "UTC"), safe=False),
        "s": micros.cast(pa.timestamp("s", "UTC"), safe=False),
        "ns": pa.array([-2208988800 * 10**9, 2**63 - 1, -(2**63) + 10**9, None], pa.timestamp("ns", "UTC")),
        "local": pa.array(
            [datetime(1970, 1, 2), datetime(2300, 1, 1, 8, 59, 59), *utc[2:]], pa.timestamp("us")
        ),
        "date": pa.array([date(1970, 1, 2), date(2300, 1, 1), date.min, date.max]),
    }
    folder.mkdir()
    for name, column in columns.items():
        parquet.write_table(pa.table({"at": column}), folder / f"{name}.parquet")
        orc.write_table(pa.table({"at": column}), folder / f"{name}.orc")
    parquet.write_table(
        pa.table({"at": micros}), folder / "int96.parquet", use_deprecated_int96_timestamps=True
    )
    widest = pa.array([-(2**63), 2**63 - 1], pa.timestamp("ms", "UTC"))
    parquet.write_table(pa.table({"at": widest}), folder / "widest.parquet")


def checksums(folder: Path) -> None:
    """Files whose text is neither compressed nor encoded, so that a test can change one letter of it."""
    table = pa.table({"n": range(20000), "note": [f"row {n} of the file" for n in range(20000)]})
    folder.mkdir()
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    parquet.write_table(table, folder / "rows.parquet", write_page_checksum=True, **plain)
    lines = "\n".join(map(json.dumps, table.to_pylist()))
    (folder / "rows.jsonl.gz").write_bytes(gzip.compress(lines.encode(), compresslevel=0))


def compact(folder: Path) -> None:
    DeltaTable(folder).optimize.compact()


def checkpoint(folder: Path) -> None:
    DeltaTable(folder).create_checkpoint()


def main(action: str, place: str) -> None:
    on_folder = {it.__name__: it for it in (samples, tables, times, checksums, compact, checkpoint)}
    if action in on_folder:
        on_folder[action](Path(place))
    elif action == "maintain":
        maintain(place)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            folder = download(place, Path(scratch)) if place.startswith("http://") else Path(place)
            for row in read(action, folder).to_pylist():
                print(json.dumps(row, default=str))


if __name__ == "__main__":
    main(*sys.argv[1:])
    # A Delta reader's threads can abort the interpreter as it shuts down, after all is printed.
    sys.stdout.flush()
    os._exit(0)
