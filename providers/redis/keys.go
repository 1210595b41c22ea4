package redis

import (
	"net/url"
	"strings"
)

// A keyspace is how the Redis keys of one cache start: "prefix:name#". This is
// a stored format, which processes of different versions must agree on.
//
// The name is percent-encoded and the prefix is restricted, so a keyspace holds
// nothing that SCAN takes for a pattern and only one '#'. No keyspace therefore
// starts with another. No key holds a brace, so a cluster hashes all of it.
type keyspace string

const keyspaceEnd = "#"

var (
	keyEscaper   = strings.NewReplacer("%", "%25", "{", "%7B", "}", "%7D")
	keyUnescaper = strings.NewReplacer("%25", "%", "%7B", "{", "%7D", "}")
)

func newKeyspace(prefix, name string) keyspace {
	return keyspace(strings.TrimSuffix(prefix, ":") + ":" + url.QueryEscape(name) + keyspaceEnd)
}

// key returns the Redis key of a cache's key.
func (s keyspace) key(key string) string { return string(s) + keyEscaper.Replace(key) }

func (s keyspace) pattern() string { return string(s) + "*" }

// splitKey undoes keyspace.key. It returns false for a Redis key that the
// method cannot have made.
func splitKey(stored string) (s keyspace, key string, ok bool) {
	head, escaped, ok := strings.Cut(stored, keyspaceEnd)
	if !ok {
		return "", "", false
	}
	key = escaped
	if strings.Contains(key, "%") {
		key = keyUnescaper.Replace(key)
	}
	return keyspace(stored[:len(head)+len(keyspaceEnd)]), key, keyEscaper.Replace(key) == escaped
}
