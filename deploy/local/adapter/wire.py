"""How bodies travel: chunks, multipart forms, HTTP compression and ClickHouse's own compressed blocks."""

from __future__ import annotations

import gzip
import re
import struct
import zlib
from collections.abc import Callable
from email.message import Message
from io import BufferedIOBase

import lz4.block
import lz4.frame
from clickhouse_cityhash.cityhash import CityHash128

from errors import error

Codec = Callable[[bytes], bytes]
# By `Content-Encoding`, the preferred first: how to compress, and how to undo it.
ENCODINGS: dict[str, tuple[Codec, Codec]] = {
    "lz4": (lz4.frame.compress, lz4.frame.decompress),
    "gzip": (gzip.compress, gzip.decompress),
    "deflate": (zlib.compress, zlib.decompress),
}

# A block is a checksum, this header (method, size with the header, size unpacked), and the data.
HEADER = struct.Struct("<BII")
CHECKSUM_BYTES = 16
METHOD_NONE, METHOD_LZ4 = 0x02, 0x82
BLOCK_BYTES = 1 << 20


def read_exactly(stream: BufferedIOBase, size: int) -> bytes:
    data = stream.read(size)
    if len(data) != size:
        raise ConnectionAbortedError("the body ended early")
    return data


def read_body(stream: BufferedIOBase, headers: Message) -> bytes:
    """The whole body. One that is cut short raises, so no part of it is acted on."""
    try:
        if headers.get("Transfer-Encoding", "").lower() != "chunked":
            return read_exactly(stream, int(headers.get("Content-Length", 0)))
        chunks = []
        while size := int(stream.readline().split(b";")[0], 16):
            chunks.append(read_exactly(stream, size + 2)[:-2])
    except ValueError as cause:
        raise ConnectionAbortedError("the body has no valid length") from cause
    while stream.readline().strip():
        pass
    return b"".join(chunks)


def decode(body: bytes, encoding: str) -> bytes:
    if encoding in ("", "identity"):
        return body
    if encoding not in ENCODINGS:
        raise error("NOT_IMPLEMENTED", f"Unknown Content-Encoding of HTTP request: {encoding}")
    try:
        return ENCODINGS[encoding][1](body)
    except (OSError, EOFError, RuntimeError, zlib.error) as cause:
        raise error("CANNOT_DECOMPRESS", f"Cannot decompress the {encoding} body: {cause}") from cause


def choose_encoding(accepted: str) -> str | None:
    names = {entry.split(";")[0].strip() for entry in accepted.split(",")}
    return next((name for name in ENCODINGS if name in names), None)


def checksum(block: bytes) -> bytes:
    return struct.pack("<QQ", *divmod(CityHash128(block), 1 << 64))


def unpack_blocks(body: bytes) -> bytes:
    """Undoes what a client does under `decompress=1`."""
    parts, at = [], 0
    while at < len(body):
        start = at + CHECKSUM_BYTES
        if start + HEADER.size > len(body):
            raise error("CANNOT_READ_ALL_DATA", "Cannot read all data: a block's header is cut short")
        method, size, unpacked = HEADER.unpack_from(body, start)
        block = body[start : start + size]
        if checksum(block) != body[at:start]:
            raise error("CHECKSUM_DOESNT_MATCH", "Checksum doesn't match: corrupted data")
        if method == METHOD_LZ4:
            parts.append(lz4.block.decompress(block[HEADER.size :], uncompressed_size=unpacked))
        elif method == METHOD_NONE:
            parts.append(block[HEADER.size :])
        else:
            raise error("UNKNOWN_COMPRESSION_METHOD", f"The local adapter has no codec {method:#x}")
        at = start + size
    return b"".join(parts)


def pack_blocks(data: bytes) -> bytes:
    """What a client asks for with `compress=1`."""
    parts = []
    for at in range(0, len(data), BLOCK_BYTES):
        plain = data[at : at + BLOCK_BYTES]
        packed = lz4.block.compress(plain, store_size=False)
        block = HEADER.pack(METHOD_LZ4, HEADER.size + len(packed), len(plain)) + packed
        parts += [checksum(block), block]
    return b"".join(parts)


def form_fields(body: bytes, boundary: str) -> dict[str, str]:
    fields = {}
    for part in (b"\r\n" + body).split(b"\r\n--" + boundary.encode())[1:-1]:
        head, _, value = part.partition(b"\r\n\r\n")
        name = re.search(rb'\bname="([^"]*)"', head)
        if name is None or b"filename=" in head:
            raise error(
                "NOT_IMPLEMENTED", "The local adapter takes named form fields, and no external tables"
            )
        fields[name[1].decode()] = value.decode()
    return fields
