.PHONY: parity

parity: toolchain ## Compare results with real Spark, row by row (SEED=1, ONLY=name, SPARK_VENV=folder)
	@command -v java >/dev/null || { echo "error: Spark needs Java 17 or later on PATH" >&2; exit 1; }
	$(CARGO) build --locked -p tidemark-cli --bin tidemark
	spark=$(if $(SPARK_VENV),"$(SPARK_VENV)/bin",$$($(PYTHON) deploy/local/fetch.py spark bench/speed/peers/spark/requirements.txt)) && \
		PATH="$$spark:$$PATH" python bench/parity/parity.py \
		--tidemark "$(or $(CARGO_TARGET_DIR),target)/debug/tidemark" --seed "$(or $(SEED),1)" $(ONLY)
