package main

import (
	"strings"
	"testing"
)

func TestCheckShowsTheBudget(t *testing.T) {
	got := runWithInput(t, "memoryBudget: 40%\ncaches: {a: {maxBytes: auto}, b: {sizeAdvice: true}}", "check", "-")
	for _, want := range []string{"  memoryBudget: 40%\n", "  maxBytes: auto\n", "  sizeAdvice: true\n"} {
		if got.Status != 0 || !strings.Contains(got.Stdout, want) {
			t.Errorf("no %q in %+v", want, got)
		}
	}
	got = runWithInput(t, "memoryBudget: 1GiB\ncaches:\n  a: {provider: ristretto, maxBytes: auto}\n  b: {provider: bigcache, maxBytes: auto}\n  c: {provider: redis, maxBytes: auto}", "check", "-")
	for _, want := range []string{"<stdin>:3:", "<stdin>:4:", "<stdin>:5:"} {
		if got.Status != 1 || !strings.Contains(got.Stderr, want) || strings.Count(got.Stderr, "cannot be auto") != 3 {
			t.Errorf("no %q in %+v", want, got)
		}
	}
}
