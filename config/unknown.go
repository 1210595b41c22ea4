package config

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/document"
	"github.com/larder-cache/larder/internal/spelling"
)

// foreignKeys maps what other caches call a setting, folded, to its key here.
// It only improves a message: these are not accepted.
var foreignKeys = map[string]string{
	"ttl": "expiry.afterWrite", "timetolive": "expiry.afterWrite", "expireafterwrite": "expiry.afterWrite",
	"tti": "expiry.afterAccess", "timetoidle": "expiry.afterAccess", "expireafteraccess": "expiry.afterAccess",
	"size": "maxEntries", "maxsize": "maxEntries", "maximumsize": "maxEntries", "capacity": "maxEntries",
	"maximumweight": "maxWeight", "maxmemory": "maxBytes", "refreshafterwrite": "refreshAfter",
	"recordstats": "statistics", "stats": "statistics", "expiration": "expiry",
	"backend": "provider", "type": "provider", "extends": templateKey,
}

// unknownKey reports a key that the section at key does not have.
func (src source) unknownKey(s scope, key string, sh *shape, p document.Pair, others []string) {
	if s.full() {
		return
	}
	known := slices.Concat(others, sh.keys())
	guess := spelling.Nearest(p.Key, known)
	if guess == "" {
		guess = misplaced(s, key, sh, p.Key)
	}

	// In {password:abc} and {password: a,bc}, a secret has become a key.
	message := "unknown key " + quote(p.Key)
	if p.Value.Kind == document.Null && (guess == "" || strings.ContainsAny(p.Key, ":=")) &&
		slices.ContainsFunc(sh.fields, func(f *field) bool { return f.secret }) {
		message = "unknown key, not shown since it could be part of a secret"
	}
	setting, _, _ := strings.Cut(p.Key, "=")
	inSpec, _ := specKeyOf(setting)
	switch {
	case p.Value.Kind == document.Null && inSpec != "" && sh == cacheShape:
		message += "; a comma ends a value here, so put a spec string in quotes"
	case p.Value.Kind == document.Null && strings.ContainsAny(p.Key, ":="):
		message += "; a key ends with a colon and a space"
	case p.Value.Kind == document.Null && p.Key != "" && strings.Trim(p.Key, "0123456789") == "":
		message += "; a comma ends a value here, so write a number as 10000 or 10_000"
	case strings.Contains(guess, "."):
		message += "; did you mean " + quote(guess) + "? Write it as " + strings.Replace(guess, ".", ": {", 1) + ": ...}"
	case guess != "":
		message += "; did you mean " + quote(guess) + "?"
	case key != "" && cacheShape.byKey[spelling.Fold(p.Key)] != nil && !strings.HasPrefix(s.prefix, providersKey):
		message += "; it is a key of the cache itself, so check its indentation"
	case len(known) == 1:
		message += "; the only key here is " + known[0]
	default:
		message += "; the keys here are " + spelling.List(known, "and")
	}
	at := src.at(p.Pos)
	s.add(at, join(s.prefix, key), "%s", message)
	if _, set := s.origins[join(key, guess)]; guess != "" && !set {
		s.origins[join(key, guess)] = origin{at, true}
	}
}

// misplaced returns the key meant by one that is at the wrong depth, or that
// comes from another library.
func misplaced(s scope, key string, sh *shape, word string) string {
	folded := spelling.Fold(word)
	if !strings.HasPrefix(s.prefix, providersKey) && sh != configShape {
		if meant, ok := strings.CutPrefix(foreignKeys[folded], key); ok && meant != "" {
			return strings.TrimPrefix(meant, ".")
		}
	}
	for _, f := range sh.fields {
		if inner := f.byKey[strings.TrimPrefix(folded, spelling.Fold(f.key)+".")]; inner != nil {
			return join(f.key, inner.key)
		}
	}
	return ""
}
