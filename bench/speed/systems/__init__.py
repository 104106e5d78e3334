"""Starts and drives the systems under test: Tidemark, and its peers Spark, Flink and Kafka Streams."""
