"""The ways in which producers fill a topic. A shape is written like `3`, `7-lz4` or `4-skew-16k`."""

from __future__ import annotations

from dataclasses import dataclass

CODECS = ["lz4", "zstd", "snappy", "gzip"]
# Each format other than JSON, and its schema in `jobs`.
SCHEMAS = {"avro": "ad_event.avsc", "protobuf": "ad_event.proto"}
# Each word, and what it tells `tidemark-bench load`.
FLAGS = {
    **{codec: f"--codec={codec}" for codec in CODECS},
    **{name: f"--format={name}" for name in SCHEMAS},
    "16k": "--batch-bytes=16384",
    "skew": "--skew",
    "transactions": "--transactions",
}


@dataclass(frozen=True)
class Shape:
    partitions: int
    words: tuple[str, ...] = ()

    @staticmethod
    def parse(text: str) -> Shape:
        partitions, *words = text.split("-")
        if not partitions.isdigit() or int(partitions) == 0 or not set(words) <= set(FLAGS):
            raise ValueError(f"`{text}` must be a number of partitions, then any of -{', -'.join(FLAGS)}")
        return Shape(int(partitions), tuple(sorted(set(words))))

    @property
    def flags(self) -> list[str]:
        return [FLAGS[word] for word in self.words]

    @property
    def format(self) -> str:
        return next((word for word in self.words if word in SCHEMAS), "json")

    def __str__(self) -> str:
        return "-".join([str(self.partitions), *self.words])
