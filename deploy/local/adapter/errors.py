"""ClickHouse's error codes, and the HTTP status its server gives each."""

from __future__ import annotations

import re
from http import HTTPStatus

# The errors that the adapter raises itself. The engine names its own.
CODES = {
    "CANNOT_DECOMPRESS": 271,
    "CANNOT_READ_ALL_DATA": 33,
    "CHECKSUM_DOESNT_MATCH": 40,
    "AUTHENTICATION_FAILED": 516,
    "NOT_IMPLEMENTED": 48,
    "REQUIRED_PASSWORD": 194,
    "STD_EXCEPTION": 1001,
    "SYNTAX_ERROR": 62,
    "UNKNOWN_COMPRESSION_METHOD": 89,
}

STATUSES = {
    HTTPStatus.UNAUTHORIZED: "REQUIRED_PASSWORD",
    HTTPStatus.FORBIDDEN: "AUTHENTICATION_FAILED|ACCESS_DENIED",
    HTTPStatus.BAD_REQUEST: r"BAD_ARGUMENTS|CANNOT_PARSE_\w+|INCORRECT_DATA|SYNTAX_ERROR|TYPE_MISMATCH",
    HTTPStatus.NOT_FOUND: "UNKNOWN_(TABLE|DATABASE|FUNCTION|IDENTIFIER|TYPE|STORAGE|SETTING|FORMAT)",
    HTTPStatus.REQUEST_TIMEOUT: "TIMEOUT_EXCEEDED",
    HTTPStatus.NOT_IMPLEMENTED: "NOT_IMPLEMENTED",
}


class ServerError(Exception):
    """An error in the server's spelling: `Code: 60. DB::Exception: ... (UNKNOWN_TABLE)`."""

    def __init__(self, text: str) -> None:
        # chdb puts words of its own in front of the engine's.
        found = re.search(r"Code: (\d+)\..*", text, re.DOTALL)
        self.text = found[0] if found else spell("STD_EXCEPTION", text)
        self.code = int(found[1]) if found else CODES["STD_EXCEPTION"]
        super().__init__(self.text)

    @property
    def status(self) -> HTTPStatus:
        names = re.findall(r"\(([A-Z][A-Z_0-9]+)\)", self.text) or [""]
        matching = (status for status, pattern in STATUSES.items() if re.fullmatch(pattern, names[-1]))
        return next(matching, HTTPStatus.INTERNAL_SERVER_ERROR)


def spell(name: str, message: str) -> str:
    return f"Code: {CODES[name]}. DB::Exception: {message}. ({name})"


def error(name: str, message: str) -> ServerError:
    return ServerError(spell(name, message))
