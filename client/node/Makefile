# make, then: node example.js localhost:7609 servers user:42 3
.PHONY: all
all: gen-node node_modules/.installed

gen-node: ../../idl/snowflake.thrift ../../scripts/stubs
	rm -rf $@
	../../scripts/stubs node

node_modules/.installed: package.json
	npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	touch $@
