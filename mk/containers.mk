.PHONY: test-containers

test-containers: ## Build the image, then break, scale and recount the compose stack (IMAGE=a ready one)
	@PYTHONPATH=deploy/local exec $(PYTHON) deploy/containers/main.py $(if $(IMAGE),--image "$(IMAGE)")
