.PHONY: dist

DIST_PROFILE ?= release
DIST_SERVICES = generator transformer aggregator joiner detector clickhouse-sink collector exporter api
DIST_BUILT = $(or $(CARGO_TARGET_DIR),target)/$(if $(filter dev,$(DIST_PROFILE)),debug,$(DIST_PROFILE))
DIST_NAME = tidemark-$(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)-$(shell uname -m)-linux

dist: toolchain ## Pack the programs, pipelines and docs into dist/
	$(CARGO) build --locked --profile $(DIST_PROFILE) -p tidemark-cli
	rm -rf dist/$(DIST_NAME) && mkdir -p dist/$(DIST_NAME)/bin dist/$(DIST_NAME)/pipelines
	install -s $(DIST_BUILT)/tidemark dist/$(DIST_NAME)/bin
	for service in $(DIST_SERVICES); do ln -s tidemark dist/$(DIST_NAME)/bin/tidemark-$$service; done
	cp pipelines/*.toml pipelines/*.csv dist/$(DIST_NAME)/pipelines
	cp -r README.md LICENSE docs sql dist/$(DIST_NAME)
	tar -C dist -czf dist/$(DIST_NAME).tar.gz $(DIST_NAME)
	@echo "dist/$(DIST_NAME).tar.gz"
