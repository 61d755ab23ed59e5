# make         builds the package into dist/. Then: node example.js localhost:7609 servers user:42 3
# make check   runs the formatter, the linter, the type check and the unit tests
# make driver  builds .build/driver, for the conformance suite
DRIVER := ../../tests/conformance/drivers/node
SOURCES := $(wildcard src/*.ts src/*.mts src/api/*.ts src/failover/*.ts src/io/*.ts)
SCRIPTS := $(wildcard *.js *.mjs test/*.js)
PAGE := ../../server/snowflaked/ops/status_page/page
BROWSER := AbortSignal,document,DOMParser,fetch,getSelection,location,setInterval,setTimeout
BIN := node_modules/.bin

# Two runs at once take turns, where there is flock.
.PHONY: all check driver locked-all locked-check locked-driver
all check driver:
	@mkdir -p .build
	@$(if $(shell command -v flock),flock .build/lock) $(MAKE) --no-print-directory locked-$@

locked-all: .build/compiled ; @:
locked-driver: .build/driver ; @:
locked-check: .build/linted
	node --test $(wildcard test/*.test.js)

node_modules/.installed: package.json package-lock.json
	npm ci --include=dev --no-audit --no-fund --ignore-scripts
	touch $@

src/gen-node/Snowflaked.js: ../../idl/snowflake.thrift ../../scripts/stubs
	rm -rf $(@D)
	../../scripts/stubs js:node,es6,ts $(@D)

.build/compiled: $(SOURCES) tsconfig.json src/gen-node/Snowflaked.js node_modules/.installed $(if $(wildcard dist),,dist)
	rm -rf $@ dist
	$(BIN)/tsc
	cp -R src/gen-node dist/
	touch $@

dist: ;

# It is compiled here, where it finds the package by name and the package's tools.
.build/driver: $(DRIVER)/driver.ts $(DRIVER)/tsconfig.json .build/compiled
	cp $(DRIVER)/driver.ts $(DRIVER)/tsconfig.json .build/
	$(BIN)/tsc --project .build
	chmod +x .build/driver.js
	mv .build/driver.js $@

# The server's status page is checked here too, because the tools are here.
.build/linted: .build/driver $(SCRIPTS) $(PAGE).js $(PAGE).css
	@echo prettier, eslint
	@$(BIN)/prettier --log-level warn --ignore-path= --check $(SOURCES) $(SCRIPTS) .build/driver.ts *.json
	@$(BIN)/eslint --max-warnings 0 $(SOURCES) $(SCRIPTS) .build/driver.ts
	@$(BIN)/prettier --log-level warn --print-width 110 --check $(PAGE).js $(PAGE).css
	@$(BIN)/eslint --max-warnings 0 --global $(BROWSER) --stdin --stdin-filename page.js <$(PAGE).js
	touch $@
