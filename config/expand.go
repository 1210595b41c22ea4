package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

var (
	variablePattern = regexp.MustCompile(`^\$\{([A-Za-z_][A-Za-z0-9_]*)(\}|:-)`)

	errVariable = errors.New("has a malformed variable; write ${NAME} or ${NAME:-default}, or $${ for a plain ${")
)

// expand replaces the variables in the text of one value. What a variable holds
// is not looked at again. depth counts the defaults that text is within.
func (src source) expand(text string, depth int) (string, error) {
	const deepest = 10
	var out strings.Builder
	for {
		start := strings.Index(text, "${")
		if start < 0 {
			return out.String() + text, nil
		}
		if before, escaped := strings.CutSuffix(text[:start], "$"); escaped {
			out.WriteString(before + "${")
			text = text[start+len("${"):]
			continue
		}
		m := variablePattern.FindStringSubmatch(text[start:])
		if m == nil || depth > deepest {
			return "", errVariable
		}
		out.WriteString(text[:start])
		text = text[start+len(m[0]):]
		value, set := src.env[m[1]]
		if *src.expanded += len(value); *src.expanded > mostFromVariables {
			return "", fmt.Errorf("variables put more than the limit of %d MiB into the file", mostFromVariables>>20)
		}
		if m[2] == ":-" {
			end := closingBrace(text)
			if end < 0 {
				return "", errVariable
			}
			if value == "" {
				var err error
				if value, err = src.expand(text[:end], depth+1); err != nil {
					return "", err
				}
			}
			text = text[end+1:]
		} else if !set {
			return "", fmt.Errorf("the variable %[1]s is not set; set it, or write ${%[1]s:-default}", m[1])
		}
		out.WriteString(value)
	}
}

// closingBrace returns the index of the first } that text does not open, or -1.
func closingBrace(text string) int {
	open := 0
	for i, r := range text {
		switch {
		case r == '{':
			open++
		case r == '}' && open == 0:
			return i
		case r == '}':
			open--
		}
	}
	return -1
}

// escape returns what expands to text.
func escape(text string) string { return strings.ReplaceAll(text, "${", "$${") }
