# make            builds the library and .build/example
# make check      runs gofmt, go vet, staticcheck and the unit tests, and checks that internal/idl is current
# make generate   refreshes internal/idl from the IDL
# make driver     builds .build/driver, for the conformance suite
#
# All of them use Debian's copy of Thrift, and download nothing.
THRIFT ?= /usr/share/gocode/src/github.com/apache/thrift
STATICCHECK ?= $(shell command -v staticcheck || echo go-staticcheck)
DRIVER := ../../tests/conformance/drivers/go
LIBRARY := go.mod $(filter-out %_test.go,$(wildcard *.go internal/*/*.go))

export GOWORK := $(CURDIR)/.build/go.work
export GOFLAGS := -buildvcs=false
export GOPROXY := off

# Each file is written under a name of its own and then renamed, so that two makes can run at once.
build = go build -o $@.$$$$ $(1) && mv $@.$$$$ $@

.build/example: $(LIBRARY) $(wildcard example/*.go) .build/go.work
	$(call build,./example)

driver: .build/driver
.build/driver: $(LIBRARY) $(wildcard $(DRIVER)/*) .build/go.work
	export CGO_ENABLED=1; $(call build,$(DRIVER))

# Debian's copy has no go.mod. This makes a module of it.
.build/go.work: Makefile
	mkdir -p .build/thrift
	ln -s $(THRIFT)/lib .build/lib.$$$$ && mv -T .build/lib.$$$$ .build/thrift/lib
	printf 'module github.com/apache/thrift\ngo 1.19\n' >$@.$$$$ && mv $@.$$$$ .build/thrift/go.mod
	printf 'go 1.19\nuse ..\nuse ../$(DRIVER)\nreplace github.com/apache/thrift => ./thrift\n' >$@.$$$$ && mv $@.$$$$ $@

# Runs a command with fresh generated code in $$draft/idl.
with_draft = draft=$$(mktemp -d) && trap 'rm -r "$$draft"' EXIT && \
	../../scripts/stubs go:skip_remote,package=idl "$$draft" >/dev/null && gofmt -w "$$draft" && $(1)

generate:
	$(call with_draft,mkdir -p internal/idl && cp "$$draft"/idl/* internal/idl)

check: .build/go.work
	$(call with_draft,diff -rq "$$draft/idl" internal/idl) || { echo "Run: make -C client/go generate" >&2; exit 1; }
	! gofmt -l *.go example internal $(DRIVER) | grep .
	go vet ./... $(DRIVER)
	$(STATICCHECK) ./... $(DRIVER)
	go test -race ./...

.PHONY: check driver generate
