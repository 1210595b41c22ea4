package config

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/spelling"
	"github.com/larder-cache/larder/spi"
)

// bundled lists the provider types that come with Larder and need an import.
var bundled = []string{"bigcache", "disk", "redis", "ristretto"}

// A catalog knows the provider types, and the instances of one configuration.
type catalog struct {
	types     map[string]spi.Provider
	given     map[string]spi.Provider
	instances map[string]Provider

	// configured holds, by type, the first name among the instances that have options.
	configured map[string]string
}

func (c catalog) declare(name string, p Provider) {
	c.instances[name] = p
	if first, ok := c.configured[p.Type]; p.Options != nil && (!ok || name < first) {
		c.configured[p.Type] = name
	}
}

// replaces reports whether a provider that was given in code takes the place of the instance
// of that name and type. If the instance is of that very provider, its options are a mistake.
func (c catalog) replaces(name, typ string) bool {
	name = strings.ToLower(name)
	if _, configurable := c.given[name].(spi.Configurable); configurable || c.given[name] == nil {
		return false
	}
	registered, _ := spi.Registered() // whose error has been reported
	return typ != "" && !strings.EqualFold(typ, name) || registered[name] != nil || slices.Contains(bundled, name)
}

func (c catalog) knowsType(name string) bool {
	return c.types[name] != nil || name == DefaultProvider
}

func (c catalog) typeNames() []string {
	return sortedSet(append(slices.Collect(maps.Keys(c.types)), DefaultProvider))
}

func (c catalog) names() []string {
	return sortedSet(slices.AppendSeq(c.typeNames(), maps.Keys(c.instances)))
}

func sortedSet(names []string) []string {
	slices.Sort(names)
	return slices.Compact(names)
}

// unknown explains that name is none of known.
func unknown(what, name string, known []string) string {
	const mostListed = 20
	message := fmt.Sprintf("unknown %s %s", what, quote(name))
	guess := spelling.Nearest(name, slices.Concat(known, bundled))
	if guess != "" && guess != name {
		message += fmt.Sprintf(" (did you mean %s?)", quote(guess))
	}
	var listed []string
	for _, other := range known[:min(len(known), mostListed)] {
		listed = append(listed, named("", other))
	}
	if len(known) > mostListed {
		listed = append(listed, "others")
	}
	message += "; known: " + strings.Join(listed, ", ")
	switch {
	case guess == "":
		message += "; a provider is known once its package is imported"
	case slices.Contains(bundled, guess) && !slices.Contains(known, guess):
		message += fmt.Sprintf(`; add import _ "github.com/larder-cache/larder/providers/%s"`, guess)
	}
	return message
}

func (c catalog) checkName(s scope, key, name string) {
	if _, declared := c.instances[name]; !declared && !c.knowsType(name) && !s.settled(s.locate(key).position) {
		s.fail(key, "%s", unknown("provider", name, c.names()))
	}
}

// traits returns what the provider that a cache names at key declares.
func (c catalog) traits(s scope, key, name string) (traits spi.Traits, ok bool) {
	c.checkName(s, key, name)
	instance, declared := c.instances[name]
	if declared {
		name = instance.Type
	}
	if !c.knowsType(name) {
		return traits, false
	}
	if c.types[name] == nil {
		return spi.Traits{Kind: spi.KindObjects}, true
	}
	if !declared {
		trial := scope{report: &report{}}
		c.resolve(trial, name, Provider{})
		for _, p := range trial.mistakes {
			s.fail(key, "%s needs an entry under providers: %s", name, p)
		}
		if other, ok := c.configured[name]; ok {
			s.warn(key, "%s has no entry under providers, so it has the default options and not those of %s", quote(name), quote(other))
		}
	}
	ok = s.guard(key, func() { traits = c.types[name].Traits() })
	return traits, ok
}

// guard runs a provider's code, and reports its panic as a mistake.
func (s scope) guard(key string, fn func()) (ok bool) {
	defer func() {
		if v := recover(); v != nil {
			s.fail(key, "the provider panicked: %v", v)
		}
	}()
	fn()
	return true
}

// defaults returns a pointer to a type's default options, or the zero Value if
// it takes none.
func (c catalog) defaults(s scope, typ string) (v reflect.Value) {
	p, ok := c.types[typ].(spi.Configurable)
	if !ok || !s.guard("", func() { v = reflect.ValueOf(p.Options()) }) {
		return reflect.Value{}
	}
	if v.Kind() != reflect.Pointer || v.Elem().Kind() != reflect.Struct {
		s.fail("", "the Options method of %s must return a pointer to a struct", typ)
		return reflect.Value{}
	}
	return cloneValue(v)
}

// resolve checks an instance, and returns a copy with its type and options set.
func (c catalog) resolve(s scope, name string, p Provider) Provider {
	if c.replaces(name, p.Type) {
		return Provider{Type: strings.ToLower(name)}
	}
	implied := p.Type == ""
	p.Type = strings.ToLower(cmp.Or(p.Type, name))
	if !c.knowsType(p.Type) {
		problem := unknown("provider type", p.Type, c.typeNames())
		if implied {
			problem = "is missing, and the name does not stand in for it: " + problem
		}
		s.fail(typeKey, "%s", problem)
		return p
	}
	options, given := c.defaults(s, p.Type), reflect.ValueOf(p.Options)
	switch {
	case !options.IsValid():
		if given.IsValid() && c.types[p.Type] != nil {
			s.fail("", "%s takes no options", p.Type)
		}
		return p
	case given.IsValid() && given.Type() != options.Type():
		s.fail("", "the options of %s must be a %s, not a %s", p.Type, options.Type(), given.Type())
		return p
	case given.IsValid() && !given.IsNil():
		defaults := options
		options = cloneValue(given)
		fillPositive(options.Elem(), defaults.Elem())
	}
	p.Options = options.Interface()
	s.guard("", func() {
		if own, ok := p.Options.(interface{ Validate() error }); s.checkTags(p.Options) && ok {
			if err := own.Validate(); err != nil {
				s.addVerdict(redact(err.Error(), options))
			}
		}
	})
	return p
}

// fillPositive gives their defaults to the zero fields that a file could not set
// to zero, so that options made in code are what they would load back as.
func fillPositive(options, defaults reflect.Value) {
	for _, f := range shapeOf(options.Type()).fields {
		switch v := options.FieldByIndex(f.index); {
		case f.positive && v.IsZero():
			v.Set(defaults.FieldByIndex(f.index))
		case f.kind == kindSection && v.Kind() == reflect.Struct:
			fillPositive(v, defaults.FieldByIndex(f.index))
		}
	}
}

// addVerdict reports each line of what a provider says about its options, at
// the key that the line starts with. If some value was not read, a line about
// no key in particular could be a mere consequence, and is left out.
func (s scope) addVerdict(text string) {
	incomplete := slices.ContainsFunc(slices.Collect(maps.Values(s.origins)), func(o origin) bool { return o.unread })
	for line := range strings.Lines(text) {
		key, _, _ := strings.Cut(line, " ")
		key = strings.TrimSuffix(key, ":")
		if o, set := s.origins[key]; !incomplete || set && !o.unread {
			s.add(s.locate(key).position, s.prefix, "%s", strings.TrimSpace(line))
		}
	}
}

// redact removes from text every secret that v holds.
func redact(text string, v reflect.Value) string {
	if v = reflect.Indirect(v); !v.IsValid() {
		return text
	}
	switch s := shapeOf(v.Type()); s.kind {
	case kindString:
		secret := v.String()
		switch {
		case !s.secret || secret == "":
		case shortWord.MatchString(secret): // replacing it within other words would give it away
			return regexp.MustCompile(`\b`+secret+`\b`).ReplaceAllLiteralString(text, redacted)
		default:
			quoted := fmt.Sprintf("%q", secret)
			return strings.NewReplacer(secret, redacted, quoted[1:len(quoted)-1], redacted).Replace(text)
		}
	case kindList, kindMap:
		for _, item := range v.Seq2() {
			text = redact(text, item)
		}
	case kindSection:
		for _, f := range s.fields {
			text = redact(text, v.FieldByIndex(f.index))
		}
	}
	return text
}

// redacted is what a secret prints as.
var redacted = spi.Secret("secret").String()

var shortWord = regexp.MustCompile(`^\w{1,4}$`)
