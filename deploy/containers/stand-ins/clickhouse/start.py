"""Runs the adapter with the upstream image's port, folder and variables, for clients in other containers."""

import json
import os
import sys
from pathlib import Path

import serve

PORT = 8123


class ServerOnEveryAddress(serve.Server):
    def server_bind(self) -> None:
        self.server_address = ("0.0.0.0", PORT)
        super().server_bind()


users = {os.environ["CLICKHOUSE_USER"]: os.environ["CLICKHOUSE_PASSWORD"]}
file = Path("/tmp/adapter.json")
file.write_text(
    json.dumps({"port": PORT, "data": "/var/lib/clickhouse", "users": users, "certificate": None})
)
sys.argv[1:] = [str(file)]
serve.Server = ServerOnEveryAddress
serve.main()
