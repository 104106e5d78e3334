# The ClickHouse engine behind the adapter of deploy/local. The upstream image has GNU Wget.
ARG BASE=debian:12-slim
FROM ${BASE}
COPY offer.sh /
COPY python /opt/clickhouse
COPY start.py /opt/clickhouse/
RUN /offer.sh wget
ENV PATH=/offered
CMD ["/usr/bin/python3", "/opt/clickhouse/start.py"]
