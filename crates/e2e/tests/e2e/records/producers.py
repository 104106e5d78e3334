"""Writes and reads records with Confluent's serializers, protoc's classes and fastavro.

It takes the path of an order in JSON, and prints a line of JSON for each record.
"""

from __future__ import annotations

import importlib
import io
import json
import sys
import tempfile
from collections.abc import Iterator
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

import fastavro
import grpc_tools
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.common.serde import SchemaId
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.json_format import ParseDict
from grpc_tools import protoc

Order = dict[str, Any]
# The members that Avro's writer wants as objects of Python's.
TYPED: dict[str, Any] = {
    "at": lambda text: datetime.fromisoformat(text.replace("Z", "+00:00")),
    "day": date.fromisoformat,
    "price": Decimal,
}


def typed(event: dict[str, Any]) -> dict[str, Any]:
    return {key: TYPED[key](value) if key in TYPED and value else value for key, value in event.items()}


def context(order: Order) -> SerializationContext:
    return SerializationContext(order["topic"], MessageField.VALUE)


def avro(order: Order, client: SchemaRegistryClient) -> Iterator[bytes]:
    references = []
    for name, text in order.get("references", {}).items():
        subject = f"{order['topic']}-{name}"
        client.register_schema(subject, Schema(text, "AVRO"))
        references.append(SchemaReference(name, subject, 1))
    serialize = AvroSerializer(client, Schema(order["schema"], "AVRO", references))
    return (serialize(typed(event), context(order)) for event in order["events"])


def protobuf(order: Order, client: SchemaRegistryClient) -> Iterator[bytes]:
    with tempfile.TemporaryDirectory() as folder:
        files = {"event.proto": order["schema"], **order.get("references", {})}
        for name, text in files.items():
            Path(folder, name).write_text(text)
        well_known = Path(grpc_tools.__file__).parent / "_proto"
        if protoc.main(["protoc", f"-I{folder}", f"-I{well_known}", f"--python_out={folder}", *files]):
            sys.exit("protoc failed")
        sys.path.append(folder)
        message: Any = importlib.import_module("event_pb2")
    for name in order["message"].split("."):
        message = getattr(message, name)
    serialize = ProtobufSerializer(message, client, {"use.deprecated.format": False})
    return (serialize(ParseDict(event, message()), context(order)) for event in order["events"])


def json_schema(order: Order, client: SchemaRegistryClient) -> Iterator[bytes]:
    serialize = JSONSerializer(order["schema"], client)
    return (serialize(event, context(order)) for event in order["events"])


def write(order: Order, client: SchemaRegistryClient) -> Iterator[dict[str, Any]]:
    """Gives each record with its prefix, without it, and the header that would stand for the prefix.

    The local registry has no GUIDs, so the GUID is the schema's number.
    """
    writer = {"AVRO": avro, "PROTOBUF": protobuf, "JSON": json_schema}[order["format"]]
    for record in writer(order, client):
        named = SchemaId(order["format"])
        bare = named.from_bytes(io.BytesIO(record)).read()
        named.guid = UUID(int=named.id)
        yield {
            "id": named.id,
            "record": list(record),
            "bare": list(bare),
            "header": list(named.guid_to_bytes()),
        }


def read(order: Order, client: SchemaRegistryClient) -> Iterator[dict[str, Any]]:
    deserialize = AvroDeserializer(client)
    return (deserialize(bytes(record), context(order)) for record in order["records"])


def container(order: Order) -> None:
    with open(order["path"], "wb") as file:
        events = map(typed, order["events"])
        fastavro.writer(file, json.loads(order["schema"]), events, codec=order["codec"], sync_interval=2000)


def main() -> None:
    order = json.loads(Path(sys.argv[1]).read_text())
    if "codec" in order:
        container(order)
        return
    client = SchemaRegistryClient({"url": order["registry"]})
    for line in (read if "records" in order else write)(order, client):
        print(json.dumps(line, default=str))


if __name__ == "__main__":
    main()
