.PHONY: test-upgrade freeze

test-upgrade: binaries ## Take over from each earlier release, killed half-way (ONLY=name, RELEASE_BINARIES=folder)
	$(call with_releases) $(SERVERS) with $(CARGO) test --locked --workspace --test e2e -- --ignored upgrade::$(ONLY)

freeze: binaries ## Have the newest release write a sample of all that it stores (RELEASE_BINARIES=folder)
	$(call with_releases,--newest) $(CARGO) test --locked --workspace --test e2e -- --ignored frozen::freeze
