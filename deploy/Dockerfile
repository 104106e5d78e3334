# One image holds every binary; a container's command picks its service. Build it from the repository's root.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --locked --release --workspace --exclude tidemark-e2e --exclude tidemark-bench --bins \
    && mkdir /out \
    && find target/release -maxdepth 1 -type f -name 'tidemark*' -perm -u+x -exec cp {} /out \;

FROM debian:12-slim
# curl is for health checks. Debian keeps only a package's newest version, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin tidemark \
    && install -d -o tidemark -g tidemark /var/lib/tidemark
COPY --from=build /out/ /usr/local/bin/
COPY pipelines/ /etc/tidemark/pipelines/
COPY LICENSE /usr/share/doc/tidemark/
USER 10001:10001
EXPOSE 9464
CMD ["tidemark", "--help"]
