# The TypeScript client, the console and the snippets. The root Makefile includes this file and sets
# SIDECAR to the binary, which for test-clients must have been built after `make console`.

NPM_FLAGS := --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel=error
NODE_TOOLS := $(CURDIR)/clients/node_modules/.bin
CLIENT_PACKAGES := clients/node_modules/.package-lock.json
CONSOLE_PACKAGES := console/node_modules/.package-lock.json
PACKED_CLIENT := clients/typescript/test/node_modules/@graphql-tx/client/package.json

.PHONY: console test-clients lint-clients

console: $(CONSOLE_PACKAGES) ## Bundle the console, for the next cargo build to embed
	node console/build.js

test-clients: $(PACKED_CLIENT) $(CONSOLE_PACKAGES) ## Test the client, the console and other people's clients
	scripts/need-packages curl jq
	command -v "$${CHROMIUM:-chromium}" || command -v chromium-browser || command -v google-chrome || scripts/need-packages chromium
	python=$$(scripts/python-env examples/snippets/requirements.txt) && \
	SIDECAR="$(abspath $(SIDECAR))" PYTHON="$$python/bin/python" \
	  $(NODE_TOOLS)/tsx --test --test-reporter=spec --test-concurrency=2 --test-timeout=600000 \
	  clients/*/test/*.test.ts console/test/*.test.ts

lint-clients: $(PACKED_CLIENT) $(CONSOLE_PACKAGES) ## Lint and type-check their TypeScript
	$(NODE_TOOLS)/prettier --check --log-level=warn "{clients,console}/**/*.{ts,tsx,js,css}" "!**/dist/**"
	$(NODE_TOOLS)/tsc --project clients
	$(NODE_TOOLS)/tsc --project console
	$(NODE_TOOLS)/eslint --config clients/eslint.config.js --max-warnings=0 clients console

$(CLIENT_PACKAGES) $(CONSOLE_PACKAGES): %/node_modules/.package-lock.json: %/package-lock.json
	cd $* && npm ci $(NPM_FLAGS)

# The client's tests get it as a user does: from its tarball.
$(PACKED_CLIENT): $(CLIENT_PACKAGES) $(wildcard clients/typescript/*.json clients/typescript/src/*)
	rm -rf clients/typescript/dist clients/typescript/test/node_modules
	cd clients/typescript && npm pack --loglevel=error --pack-destination test
	cd clients/typescript/test && npm install $(NPM_FLAGS) --prefix . --no-save --legacy-peer-deps ./*.tgz
	rm clients/typescript/test/*.tgz
	touch $@
