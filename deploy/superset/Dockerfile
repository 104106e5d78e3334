# Superset's image has no driver for ClickHouse.
FROM apache/superset:6.1.0
USER 0
RUN uv pip install --no-cache --python /app/.venv/bin/python clickhouse-connect==1.14.0
COPY . /tidemark/
USER 1000
CMD ["/tidemark/start.sh"]
