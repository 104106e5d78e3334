"""Runs the statement on standard input in the ClickHouse engine. Needs the Python that has `chdb`.

It answers as a peer does, so that loading the engine stays out of the time.
"""

import sys

import chdb

SETTINGS = (
    "date_time_input_format = 'best_effort', date_time_output_format = 'iso', session_timezone = 'UTC', "
    "engine_file_truncate_on_insert = 1, output_format_json_quote_64bit_integers = 0"
)

connection = chdb.connect()
connection.query(f"SET {SETTINGS}")
print("started", flush=True)
answer = connection.query(sys.stdin.readline(), "TabSeparated").bytes().decode()
print("done", *answer.split(), flush=True)
sys.stdin.readline()
