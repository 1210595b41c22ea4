package spelling

import "testing"

func TestNearest(t *testing.T) {
	known := []string{"maxEntries", "maxBytes", "size", "mode", "node", "tls"}
	for word, want := range map[string]string{
		"maxEntires": "maxEntries", "MAX_ENTRY": "maxEntries", "max-byte": "maxBytes", "siez": "size", "tsl": "tls",
		"code": "mode", "colour": "", "x": "", "": "",
	} {
		if got := Nearest(word, known); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", word, got, want)
		}
	}
}
