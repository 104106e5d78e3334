# Debian's Prometheus, with the upstream image's flags. That image is BusyBox, and runs as nobody.
ARG BASE=debian:12-slim
FROM ${BASE}
COPY offer.sh /
RUN /offer.sh prometheus && install -d -o nobody /prometheus
ENV PATH=/offered
USER 65534
ENTRYPOINT ["prometheus"]
CMD ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
