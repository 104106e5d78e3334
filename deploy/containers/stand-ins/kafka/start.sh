#!/usr/bin/env bash
# As the upstream image does: KAFKA_LOG_DIRS becomes log.dirs, and so on, and a new folder is formatted.
set -euo pipefail
for variable in "${!KAFKA_@}"; do
  property=${variable#KAFKA_}
  property=${property,,}
  echo "${property//_/.}=${!variable}"
done >/tmp/server.properties

java=(java -Xmx1g -XX:+UseSerialGC -XX:TieredStopAtLevel=1)
if [[ ! -e $KAFKA_LOG_DIRS/meta.properties ]]; then
  "${java[@]}" kafka.tools.StorageTool format -t "$CLUSTER_ID" -c /tmp/server.properties
fi
exec "${java[@]}" kafka.Kafka /tmp/server.properties
