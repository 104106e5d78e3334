# This machine's Rust toolchain, where the upstream Rust image has its own.
ARG BASE=debian:12-slim
FROM ${BASE}
COPY toolchain /usr/local/
ENV CARGO_HOME=/usr/local/cargo
