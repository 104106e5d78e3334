.PHONY: score fortnight

# TIDEMARK=path scores a binary that is built already.
SCORED = $(or $(TIDEMARK),$(CARGO) run --locked --release -q -p tidemark-cli --bin tidemark --)

score: toolchain ## Score the detector's methods on the Numenta Anomaly Benchmark (DATA=folder)
	@test -n "$(DATA)" || { echo "error: name the folder with windows.json: make score DATA=..." >&2; exit 2; }
	@$(PYTHON) bench/anomalies/nab.py "$(DATA)" --tidemark "$(SCORED)" $(if $(KEEP),--keep "$(KEEP)")

fortnight: toolchain ## Count false alerts and caught incidents in simulated ad traffic (SEED=, MINUTES=5)
	@$(PYTHON) bench/anomalies/fortnight.py --tidemark "$(SCORED)" --seed "$(or $(SEED),1)" \
		--minutes "$(or $(MINUTES),5)"
