# The modules of the repository. Those with heavy dependencies stand alone.
MODULES := . bench examples/catalog

BIN           := $(CURDIR)/bin
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
APIDIFF       := golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5

# in-each runs a command in every module, and stops at the first failure.
in-each = set -e; for module in $(MODULES); do (cd $$module && $(1)); done

.PHONY: test test-386 vet lint cross api-check api-record bench soak stress fuzz redis

# The race detector changes how values are copied, and shrinks the largest cases.
WITHOUT_RACE := ./internal/unsafex ./manager ./providers/native

# The detector would otherwise sleep for a second at the end of each package.
test: export GORACE := atexit_sleep_ms=0
test: redis ## Run every test with the race detector, and some without it too
	@$(call in-each,LARDERTEST_REQUIRE_REDIS=1 go test -race -timeout 30m ./...)
	go test $(WITHOUT_RACE)

test-386: redis ## Run the library's tests as 32-bit x86 programs
	LARDERTEST_REQUIRE_REDIS=1 CGO_ENABLED=0 GOARCH=386 go test -timeout 30m ./...

vet: ## Build and vet every module
	@$(call in-each,go build -o /dev/null ./... && go vet ./...)

lint: $(BIN)/golangci-lint ## Lint the source and the tests
	@$(call in-each,$(BIN)/golangci-lint run --config $(CURDIR)/.golangci.yml ./...)

cross: ## Vet the library without cgo for Windows, macOS and 32-bit Linux
	CGO_ENABLED=0 GOOS=windows GOARCH=amd64 go vet ./...
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go vet ./...
	CGO_ENABLED=0 GOOS=linux GOARCH=386 go vet ./...

api-check: $(BIN)/apidiff ## Fail if the exported API has changed incompatibly
	@APIDIFF=$(BIN)/apidiff scripts/api.sh check

api-record: $(BIN)/apidiff ## Record the exported API under api/
	@APIDIFF=$(BIN)/apidiff scripts/api.sh record

bench: redis ## Measure against other caches; pass flags and suites in ARGS
	cd bench && go run . $(ARGS)

soak: redis ## Ten minutes of mixed operations and faults on every provider
	LARDERTEST_REQUIRE_REDIS=1 go test -race -timeout 30m -run TestSoak -v ./internal/soak -args -duration $(or $(DURATION),10m) -restarts 200
	go test -timeout 30m -run 'TestKilledProcess|TestFilesStayWithinTheBound' -v ./providers/disk -args -soak

stress: ## The concurrent tests, many times over, on 1, 2 and 16 processors
	@scripts/stress.sh $(or $(COUNT),50)

fuzz: ## Run each fuzz target for FUZZTIME (five minutes)
	@scripts/fuzz.sh $(or $(FUZZTIME),5m)

redis:
	@scripts/need.sh redis-server

$(BIN)/golangci-lint: Makefile
	GOBIN=$(BIN) go install $(GOLANGCI_LINT)

$(BIN)/apidiff: Makefile
	GOBIN=$(BIN) go install $(APIDIFF)
