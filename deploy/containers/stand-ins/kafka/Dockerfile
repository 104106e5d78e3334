# Apache Kafka from its Maven artifacts. The upstream image is Alpine with Bash and a JRE, and does not run as root.
ARG BASE=debian:12-slim
FROM ${BASE}
COPY offer.sh /
COPY libs /opt/kafka/libs
COPY log4j2.properties /opt/kafka/
COPY start.sh kafka-console-consumer.sh kafka-get-offsets.sh /opt/kafka/bin/
RUN /offer.sh bash java && install -d -o 1000 -g 1000 /var/lib/kafka/data
ENV PATH=/offered CLASSPATH=/opt/kafka:/opt/kafka/libs/* LC_ALL=C.UTF-8
USER 1000:1000
CMD ["/opt/kafka/bin/start.sh"]
