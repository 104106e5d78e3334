#!/usr/bin/env bash
# Sets Superset up, imports the bundle beside this file on the first start, and serves.
# Needs SUPERSET_HOME, SUPERSET_PASSWORD (for `admin`), SUPERSET_LISTEN and CLICKHOUSE_URI.
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"

mkdir -p "$SUPERSET_HOME"
key="$SUPERSET_HOME/secret-key"
[[ -s "$key" ]] || (umask 077 && head -c 42 /dev/urandom | base64 >"$key")
SUPERSET_SECRET_KEY="$(cat "$key")"
export SUPERSET_SECRET_KEY

superset db upgrade
# Only once, so that a restart keeps what people have changed.
if [[ ! -e "$SUPERSET_HOME/imported" ]]; then
  superset fab create-admin --username admin --password "$SUPERSET_PASSWORD" \
    --firstname Superset --lastname Admin --email admin@localhost
  superset init
  bundle="$(mktemp -d)"
  cp -r "$here/bundle" "$bundle/"
  # The import connects, so it needs the real address.
  python - "$bundle/bundle/databases/tidemark.yaml" <<'PYTHON'
import os, sys, yaml
source = yaml.safe_load(open(sys.argv[1])) | {"sqlalchemy_uri": os.environ["CLICKHOUSE_URI"]}
yaml.safe_dump(source, open(sys.argv[1], "w"))
PYTHON
  python -m zipfile -c "$bundle/bundle.zip" "$bundle/bundle"
  superset import-dashboards --path "$bundle/bundle.zip" --username admin
  rm -r "$bundle"
  touch "$SUPERSET_HOME/imported"
fi
exec gunicorn --bind "$SUPERSET_LISTEN" --threads 8 --timeout 120 'superset.app:create_app()'
