package native_test

import (
	"testing"

	"github.com/larder-cache/larder/providers/native"
	"github.com/larder-cache/larder/tck"
)

func TestConformance(t *testing.T) {
	tck.Run(t, native.Provider{})
}
