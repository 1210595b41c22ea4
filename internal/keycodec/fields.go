package keycodec

import (
	"reflect"
	"strings"
)

// Fields names the fields of a type of key in the order of their encoding, as in "{Tenant ID}",
// and is empty if it has none. An encoded key does not name them, so once they have changed
// places it decodes to another key.
func Fields(t reflect.Type) string {
	switch {
	case t.Kind() == reflect.Array:
		return Fields(t.Elem())
	case t.Kind() != reflect.Struct || t.PkgPath() == "net/netip":
		return ""
	}
	var names []string
	for f := range t.Fields() {
		if f.Name != "_" {
			names = append(names, f.Name+Fields(f.Type))
		}
	}
	return "{" + strings.Join(names, " ") + "}"
}
