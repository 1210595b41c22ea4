package config

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/document"
	"github.com/larder-cache/larder/internal/spelling"
)

// An entry is a cache or a template on its way to standing alone.
type entry struct {
	name      string
	scope     scope
	own       layer
	overrides []override

	// Only a template has these.
	visiting bool
	whole    *layer
}

// over returns the whole definition of e: its own keys, over base and under the environment.
func (e *entry) over(base *layer) layer {
	whole := base.under(e.scope, e.own).withOverrides(e.scope, e.overrides)
	if o := base.origins[templateKey]; o.unread {
		whole.origins[templateKey] = o
	}
	return whole
}

// readCaches returns, by name, what makes the whole definition of each cache. It
// returns none if they would be too large.
func (l *loader) readCaches(sections map[string]*document.Node) map[string]func() layer {
	n := sections[defaultsKey]
	overrides := l.overrides(defaultsKey, []string{""}, layerFields)
	defaults := l.readEntry(l.scope(defaultsKey, n.Pos), "", n, overrides[""])
	if defaults.own.template != "" {
		defaults.scope.fail(templateKey, "the defaults lie under every template, and cannot use one")
	}
	l.defaults = new(defaults.own.withOverrides(defaults.scope, defaults.overrides))

	templates := l.readEntries(templatesKey, sections[templatesKey])
	l.templates = make(map[string]*entry, len(templates))
	for _, t := range templates {
		l.templates[strings.ToLower(t.name)] = t
	}
	room := budget{section: templatesKey, limit: mostInTemplates}
	for _, t := range templates {
		if !l.complete(t, &room) {
			return nil
		}
	}

	caches := map[string]func() layer{}
	room = budget{section: cachesKey, limit: mostInSection}
	for _, e := range l.readEntries(cachesKey, sections[cachesKey]) {
		base := l.defaults
		if t := l.parent(e, nil); t != nil {
			base = t.whole
		}
		if !room.admits(e.scope, base.size()+e.own.size()) {
			return nil
		}
		caches[e.name], l.origins[place{cachesKey, e.name}] = func() layer { return e.over(base) }, e.own.origins
	}
	return caches
}

func (l *loader) readEntries(section string, n *document.Node) []*entry {
	pairs, names := l.entries(section, n)
	overrides := l.overrides(section, names, layerFields)
	entries := make([]*entry, len(pairs))
	for i, p := range pairs {
		s := l.scope(named(section, p.Key), p.Pos)
		if p.Value.Kind == document.Scalar && cacheShape.byKey[spelling.Fold(p.Key)] != nil {
			l.add(l.at(p.Pos), section, "%s is a setting, and stands where a name should; indent it under one", quote(p.Key))
			p.Value = &document.Node{}
		}
		entries[i] = l.readEntry(s, p.Key, p.Value, overrides[p.Key])
	}
	return entries
}

func (l *loader) readEntry(s scope, name string, n *document.Node, overrides []override) *entry {
	own := l.layer(s, n)
	own.origins[""] = s.origins[""]
	if o, ok := take(&overrides, templateKey); ok {
		own.template, own.origins[templateKey] = o.value, origin{position: o.at()}
	}
	s.origins = own.origins

	// These are mistakes even in a layer that no cache ends up with.
	if own.cache.Provider != "" {
		l.known.checkName(s, "provider", strings.ToLower(own.cache.Provider))
	}
	for i, t := range own.cache.Tiers {
		if t.Provider != "" {
			l.known.checkName(s, index("tiers", i)+".provider", strings.ToLower(t.Provider))
		}
	}
	return &entry{name: name, scope: s, own: own, overrides: overrides}
}

// complete works out the template t and those below it, each once, and reports
// whether there was room for them.
func (l *loader) complete(t *entry, room *budget) bool {
	var chain []*entry
	base := l.defaults
	for ; t != nil; t = l.parent(t, chain) {
		if t.whole != nil {
			base = t.whole
			break
		}
		t.visiting, chain = true, append(chain, t)
	}
	for _, t := range slices.Backward(chain) {
		if !room.admits(t.scope, base.size()+t.own.size()) {
			return false
		}
		base = new(t.over(base))
		*t = entry{name: t.name, whole: base} // nothing else is needed again
	}
	return true
}

// parent returns the template that e names, or nil. chain led to e.
func (l *loader) parent(e *entry, chain []*entry) *entry {
	name := e.own.template
	t, at := l.templates[strings.ToLower(name)], e.own.origins[templateKey].position
	switch {
	case name == "" || l.full():
	case t == nil && l.settled(at): // several entries are aliases of one
		e.own.origins[templateKey] = origin{at, true}
	case t == nil:
		names := make([]string, 0, len(l.templates))
		for _, t := range l.templates {
			names = append(names, t.name)
		}
		hint := didYouMean(name, names)
		if hint == "" {
			hint = "; declare it under templates"
		}
		e.scope.refuse(at, templateKey, "unknown template %s%s", quote(name), hint)
	case t.visiting:
		var names []string
		for _, link := range chain[slices.Index(chain, t):] {
			names = append(names, named("", link.name))
		}
		e.scope.refuse(at, templateKey, "templates form a cycle: %s -> %s", strings.Join(names, " -> "), names[0])
	default:
		return t
	}
	return nil
}
