package panics_test

import (
	"errors"
	"io"
	"runtime"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/panics"
)

func explode(v any) error { panic(v) }

func TestPanicsBecomeErrors(t *testing.T) {
	for name, call := range map[string]func(func() error) error{"Call": panics.Call, "Isolate": panics.Isolate} {
		for _, want := range []error{nil, io.EOF} {
			if err := call(func() error { return want }); !errors.Is(err, want) {
				t.Errorf("%s = %v, want %v", name, err, want)
			}
		}
		err := call(func() error { return explode(42) })
		p, ok := errors.AsType[*panics.Error](err)
		if !ok || p.Value != 42 || p.Unwrap() != nil || !strings.HasPrefix(p.Error(), "panic: 42\n") || !strings.Contains(p.Error(), "explode") {
			t.Errorf("%s = %v, want the value and the stack", name, err)
		}
		if err := call(func() error { return explode(io.EOF) }); !errors.Is(err, io.EOF) {
			t.Errorf("%s = %v, want it to wrap the value", name, err)
		}
		if call(func() error { return explode(nil) }) == nil {
			t.Errorf("%s missed panic(nil)", name)
		}
	}
}

func TestIsolateSurvivesGoexit(t *testing.T) {
	if err := panics.Isolate(func() error { runtime.Goexit(); return nil }); !errors.Is(err, panics.ErrGoexit) {
		t.Errorf("Isolate = %v", err)
	}
}
