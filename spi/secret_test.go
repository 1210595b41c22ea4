package spi_test

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/larder-cache/larder/spi"
)

func TestSecretIsNotShown(t *testing.T) {
	options := struct{ Password spi.Secret }{"hunter2"}
	encoded, err := json.Marshal(options)
	if err != nil {
		t.Fatal(err)
	}
	shown := []string{string(encoded)}
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q"} {
		shown = append(shown, fmt.Sprintf(verb, options), fmt.Sprintf(verb, options.Password))
	}
	var text, object strings.Builder
	for _, h := range []slog.Handler{slog.NewTextHandler(&text, nil), slog.NewJSONHandler(&object, nil)} {
		slog.New(h).Info("open", "password", options.Password, "options", options)
	}
	for _, s := range append(shown, text.String(), object.String()) {
		if strings.Contains(s, "hunter2") || !strings.Contains(s, "[redacted]") {
			t.Errorf("shown as %s", s)
		}
	}
	if s := spi.Secret("").String(); s != "" {
		t.Errorf("an empty secret is shown as %s", s)
	}
}
