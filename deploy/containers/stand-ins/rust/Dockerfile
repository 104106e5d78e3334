# The toolchain with every crate of Cargo.lock, since a build on it has no network.
ARG BASE=debian:12-slim
FROM ${BASE}
COPY vendor /usr/local/cargo/vendor
COPY config.toml /usr/local/cargo/
