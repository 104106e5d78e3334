"""A private certificate authority, and its certificate for a server on loopback."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from fetch import require, run


class Certificates(NamedTuple):
    authority: Path
    # The server's key and its certificate.
    server: Path


def ensure(folder: Path) -> Certificates:
    made = Certificates(folder / "ca.pem", folder / "server.pem")
    if made.server.exists():
        return made
    require("openssl", "Making certificates")
    ca_key, key, certificate = folder / "ca.key", folder / "server.key", folder / "server.crt"

    def issue(name: str, key: Path, certificate: Path, *more: str | Path) -> None:
        kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "825"]
        files: list[str | Path] = ["-keyout", key, "-out", certificate]
        run(["openssl", "req", "-x509", *kind, "-subj", f"/CN={name}", *files, *more], "Making a certificate")

    issue("Tidemark local authority", ca_key, made.authority)
    issue(
        "localhost",
        key,
        certificate,
        *("-CA", made.authority, "-CAkey", ca_key),
        *("-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1"),
        *("-addext", "basicConstraints=CA:FALSE"),
    )
    made.server.touch(mode=0o600)
    made.server.write_text(key.read_text() + certificate.read_text())
    for spent in (ca_key, key, certificate):
        spent.unlink()
    return made
