.PHONY: bench-api superset

bench-api: toolchain ## Measure the API's latency on 10 million stored rows, with and without Redis
	$(CARGO) build --locked --release -p tidemark-api
	$(SERVERS) with $(PYTHON) bench/api/latency.py "$${CARGO_TARGET_DIR:-target}/release/tidemark-api"

superset: binaries ## Import the Superset bundle into Superset from PyPI, and check its charts
	superset=$$($(PYTHON) deploy/local/fetch.py superset deploy/superset/requirements.txt) && \
		PATH="$$superset:$$PATH" $(SERVERS) with $(CARGO) test --locked --workspace --test e2e -- --ignored api::superset
