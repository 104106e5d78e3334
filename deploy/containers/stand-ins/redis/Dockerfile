# Debian's Redis. The upstream image is Alpine, and its Redis lets other containers in with no password.
ARG BASE=debian:12-slim
FROM ${BASE}
COPY offer.sh /
RUN /offer.sh redis-cli redis-server
ENV PATH=/offered
USER 999
ENTRYPOINT ["sh", "-c", "exec \"$@\" --protected-mode no", "sh"]
