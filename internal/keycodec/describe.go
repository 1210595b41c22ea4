package keycodec

import (
	"fmt"
	"reflect"
	"strings"
)

// mostDescribed is how many parts of a key are spelled out.
const mostDescribed = 12

// Describe tells a person how to write a key of type t, which has an encoding. An example is
// "<Tenant, text>:<ID, a decimal int64>".
func Describe(t reflect.Type) string {
	l := layoutOf(t)
	if len(l.parts) == 0 {
		return "the empty text"
	}
	var parts []string
	var escapes bool
	for i, p := range l.parts[:min(len(l.parts), mostDescribed)] {
		name := strings.TrimPrefix(l.paths[i], ".")
		if name != "" {
			name += ", "
		}
		parts = append(parts, "<"+name+p.describe()+">")
		escapes = escapes || p.form == formString || p.form == formAddr || p.form == formPrefix
	}
	text := strings.Join(parts, string(separator))
	if len(l.parts) > mostDescribed {
		text += fmt.Sprintf(" and so on, to %d parts", len(l.parts))
	}
	if escapes && t.Kind() != reflect.String {
		text += `, with \ before each : and \ inside a part`
	}
	return text
}

func (p part) describe() string {
	switch p.form {
	case formBool:
		return "true or false"
	case formInt:
		return fmt.Sprintf("a decimal int%d", 8*p.size)
	case formUint:
		return fmt.Sprintf("a decimal uint%d", 8*p.size)
	case formFloat:
		return "a float in its fewest digits, such as 0.5 or 1e+21"
	case formBytes:
		return fmt.Sprintf("%d lower-case hexadecimal digits", 2*p.size)
	case formAddr:
		return "an IP address"
	case formPrefix:
		return "an IP prefix"
	}
	return "text"
}
