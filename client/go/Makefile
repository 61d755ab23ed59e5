# make, then: .build/example localhost:7609 servers user:42 3
THRIFT ?= /usr/share/gocode/src/github.com/apache/thrift

.build/example: example.go failover.go .build/local.mod gen-go
	go build -modfile=.build/local.mod -buildvcs=false -o $@ .
	touch $@

# Debian's copy of the library has no go.mod. This makes a module of it, to build with no download.
.build/local.mod: go.mod
	mkdir -p .build/thrift
	ln -sfn $(THRIFT)/lib .build/thrift/lib
	printf 'module github.com/apache/thrift\ngo 1.19\n' >.build/thrift/go.mod
	go mod edit -print -replace github.com/apache/thrift=./.build/thrift >$@

gen-go: ../../idl/snowflake.thrift ../../scripts/stubs
	rm -rf $@
	../../scripts/stubs go

.DELETE_ON_ERROR:
