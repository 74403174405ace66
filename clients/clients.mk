# The TypeScript client, the console and the snippets. The root Makefile includes this file and sets
# SIDECAR to the binary, which for test-clients must have been built after `make console`.

NPM_FLAGS := --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel=error
NODE_TOOLS := $(CURDIR)/clients/node_modules/.bin
CLIENT_PACKAGES := clients/node_modules/.package-lock.json
CONSOLE_PACKAGES := console/node_modules/.package-lock.json
PACKED_CLIENT := clients/typescript/test/node_modules/@graphql-tx/client/package.json
SNIPPET_PINS := examples/snippets/requirements.txt examples/snippets/requirements-lint.txt
SNIPPET_VENV := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/graphql-tx/snippets-$(firstword $(shell cat $(SNIPPET_PINS) | cksum))

.PHONY: console test-clients lint-clients

console: $(CONSOLE_PACKAGES) ## Bundle the console, for the next cargo build to embed
	node console/build.js

test-clients: $(PACKED_CLIENT) $(CONSOLE_PACKAGES) $(SNIPPET_VENV)/installed ## Test the client, the console and other people's clients
	scripts/need-packages curl jq
	command -v "$${CHROMIUM:-chromium}" || command -v chromium-browser || command -v google-chrome || scripts/need-packages chromium
	SIDECAR="$(abspath $(SIDECAR))" PYTHON="$(SNIPPET_VENV)/bin/python" \
	  $(NODE_TOOLS)/tsx --test --test-reporter=spec --test-concurrency=2 --test-timeout=600000 \
	  clients/*/test/*.test.ts console/test/*.test.ts

lint-clients: $(PACKED_CLIENT) $(CONSOLE_PACKAGES) $(SNIPPET_VENV)/installed ## Lint and type-check the same
	$(NODE_TOOLS)/prettier --check --log-level=warn "{clients,console}/**/*.{ts,tsx,js,css}" "!**/dist/**"
	$(NODE_TOOLS)/tsc --project clients
	$(NODE_TOOLS)/tsc --project console
	$(NODE_TOOLS)/eslint --config clients/eslint.config.js --max-warnings=0 clients console
	$(SNIPPET_VENV)/bin/ruff check --no-cache --line-length=110 examples/snippets
	$(SNIPPET_VENV)/bin/ruff format --no-cache --line-length=110 --check examples/snippets
	$(SNIPPET_VENV)/bin/mypy --strict --cache-dir=$(SNIPPET_VENV)/mypy-cache examples/snippets

$(CLIENT_PACKAGES) $(CONSOLE_PACKAGES): %/node_modules/.package-lock.json: %/package-lock.json
	cd $* && npm ci $(NPM_FLAGS)

# The client's tests get it as a user does: from its tarball.
$(PACKED_CLIENT): $(CLIENT_PACKAGES) $(wildcard clients/typescript/*.json clients/typescript/src/*)
	rm -rf clients/typescript/dist clients/typescript/test/node_modules
	cd clients/typescript && npm pack --loglevel=error --pack-destination test
	cd clients/typescript/test && npm install $(NPM_FLAGS) --prefix . --no-save --legacy-peer-deps ./*.tgz
	rm clients/typescript/test/*.tgz
	touch $@

$(SNIPPET_VENV)/installed:
	python3 -c "import ensurepip" 2>/dev/null || scripts/need-packages python3-venv
	python3 -m venv --clear $(SNIPPET_VENV)
	$(SNIPPET_VENV)/bin/pip install --quiet --disable-pip-version-check --no-compile $(SNIPPET_PINS:%=-r %)
	touch $@
