package config

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

const envPrefix = "LARDER_"

// An override is an environment variable that sets one key.
type override struct {
	variable, value string
	path            []step
}

// A step leads from a section to one of its fields, and on to an item if the
// field is a list of sections.
type step struct {
	*field
	item int
}

func (o override) source() source { return source{name: "$" + o.variable} }
func (o override) at() position   { return position{file: "$" + o.variable} }

func (o override) key() (key string) {
	for _, st := range o.path {
		if key = join(key, st.key); st.item >= 0 {
			key = index(key, st.item)
		}
	}
	return key
}

// parseEnviron returns the variables by name. As in exec.Cmd, the last wins.
func parseEnviron(environ []string) map[string]string {
	env := make(map[string]string, len(environ))
	for _, entry := range environ {
		if name, value, ok := strings.Cut(entry, "="); ok {
			env[name] = value
		}
	}
	return env
}

// letters returns the letters and digits of a name, in lower case.
func letters(name string) string { return strings.ReplaceAll(underscored(name), "_", "") }

// underscored returns a name as a variable spells it, but in lower case.
func underscored(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return '_'
	}, name)
}

// findPath returns the way to the field that the letters of a variable name,
// or nil.
func findPath(fields []*field, name string) []step {
	for _, f := range fields {
		rest, ok := strings.CutPrefix(name, letters(f.key))
		st, inner := step{f, -1}, f.fields
		if ok && f.kind == kindList && f.elem.kind == kindSection {
			tail := strings.TrimLeft(rest, "0123456789")
			item, err := strconv.Atoi(strings.TrimSuffix(rest, tail))
			st.item, inner, rest, ok = item, f.elem.fields, tail, err == nil
		}
		switch {
		case !ok:
		case rest == "" && inner == nil:
			return []step{st}
		default:
			if path := findPath(inner, rest); path != nil {
				return append([]step{st}, path...)
			}
		}
	}
	return nil
}

// endsInKey reports whether some part of a variable after an underscore is a key.
func endsInKey(fields []*field, variable string) bool {
	for i, r := range variable {
		if r == '_' && findPath(fields, letters(variable[i:])) != nil {
			return true
		}
	}
	return false
}

// variableKeys lists the keys below fields as variables spell them.
func variableKeys(fields []*field, prefix string) (keys []string) {
	for _, f := range fields {
		name := prefix
		for i, r := range f.key {
			if i > 0 && unicode.IsUpper(r) && !unicode.IsUpper(rune(f.key[i-1])) {
				name += "_"
			}
			name += strings.ToUpper(underscored(string(r)))
		}
		switch {
		case f.kind == kindSection:
			keys = append(keys, variableKeys(f.fields, name+"_")...)
		case f.kind == kindList && f.elem.kind == kindSection:
			keys = append(keys, variableKeys(f.elem.fields, name+"_0_")...)
		default:
			keys = append(keys, name)
		}
	}
	return keys
}

// variables returns the names that start with LARDER_ and then with section,
// in order. An empty variable counts as unset.
func (l *loader) variables(section string) []string {
	prefix := envPrefix + strings.ToUpper(section)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(l.env)), func(name string) bool {
		return !strings.HasPrefix(name, prefix) || l.env[name] == ""
	})
}

// topOverrides returns the overrides of the top level's own keys. Any other
// LARDER_ variable could be somebody else's, such as Kubernetes's LARDER_PORT.
func (l *loader) topOverrides() (found []override) {
	for _, variable := range l.variables("") {
		if path := findPath(configShape.fields, letters(variable[len(envPrefix):])); path != nil {
			found = append(found, override{variable, l.env[variable], path})
		}
	}
	return found
}

// overrides returns the overrides of a section's entries by name. The defaults
// are a section with the one name "".
func (l *loader) overrides(section string, names []string, fields func(name string) []*field) map[string][]override {
	variables := l.variables(section + "_")
	if len(variables) == 0 {
		return nil
	}
	byLetters := map[string][]string{}
	for _, name := range names {
		byLetters[letters(name)] = append(byLetters[letters(name)], name)
	}
	found := map[string][]override{}
	for _, variable := range variables {
		o := override{variable: variable, value: l.env[variable]}
		rest := variable[len(envPrefix)+len(section):]
		var exact, loose []string
		var keyHint string
		var longerName bool // it could be right for a name that is not here
		paths := map[string][]step{}
		for i, r := range rest {
			if r != '_' {
				continue
			}
			for _, name := range byLetters[letters(rest[:i])] {
				path := findPath(fields(name), letters(rest[i:]))
				switch {
				case path == nil:
					longerName = name != "" && endsInKey(fields(name), rest[i+1:])
					keyHint = "unknown key " + quote(rest[i+1:]) + didYouMean(rest[i+1:], variableKeys(fields(name), ""))
				case "_"+underscored(name) == strings.ToLower(rest[:i]):
					exact, paths[name] = append(exact, name), path
				default:
					loose, paths[name] = append(loose, name), path
				}
			}
		}
		if len(exact) == 0 {
			exact = slices.Compact(loose)
		}
		switch {
		case len(exact) == 1:
			o.path = paths[exact[0]]
			found[exact[0]] = append(found[exact[0]], o)
		case len(exact) > 1:
			l.add(o.at(), "", "could mean %s or %s; rename one, or use ${NAME} in the file", named(section, exact[0]), named(section, exact[1]))
		case longerName:
			l.warnings = append(l.warnings, Problem{File: o.at().file, Message: "has no effect here: " + keyHint})
		case keyHint != "":
			l.add(o.at(), "", "%s", keyHint)
		default: // not a mistake: the process can have another manager, with another file
			first, _, _ := strings.Cut(rest[1:], "_")
			l.warnings = append(l.warnings, Problem{File: o.at().file,
				Message: "has no effect, since it names nothing under " + section + didYouMean(first, names)})
		}
	}
	return found
}
