package tags

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/spi"
)

// keepTokens is how many tokens a process is sure to remember. It has at most twice as many,
// and fetches any other again.
const keepTokens = 1 << 16

// knownTokens has the tokens that were fetched lately, while the store reports their changes.
// Two tags with one hash only cost a fetch, since the token of one is no entry's for the other.
type knownTokens struct {
	live atomic.Bool // changed under mu

	// versions counts the changes of the tags with each remainder, under mu. A token that has
	// been fetched during one may be out of date already.
	versions [256]atomic.Uint32

	mu           sync.Mutex
	newer, older map[uint64]token
}

func (k *knownTokens) versionOf(hash uint64) *atomic.Uint32 {
	return &k.versions[hash%uint64(len(k.versions))]
}

func (k *knownTokens) version(name string) uint32 { return k.versionOf(Hash(name)).Load() }

func (k *knownTokens) get(name string) token {
	hash := Hash(name)
	k.mu.Lock()
	defer k.mu.Unlock()
	t, ok := k.newer[hash]
	if !ok {
		if t, ok = k.older[hash]; ok {
			k.putLocked(hash, t)
		}
	}
	return t
}

// put remembers what a fetch has found, unless the tag may have changed since it began.
func (k *knownTokens) put(name string, t token, version uint32) {
	hash := Hash(name)
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.newer, hash)
	delete(k.older, hash)
	if t.id != 0 && k.live.Load() && k.versionOf(hash).Load() == version {
		k.putLocked(hash, t)
	}
}

func (k *knownTokens) putLocked(hash uint64, t token) {
	if k.newer == nil || len(k.newer) == keepTokens {
		k.older, k.newer = k.newer, map[uint64]token{}
	}
	k.newer[hash] = t
}

func (k *knownTokens) forget(name string) {
	hash := Hash(name)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.versionOf(hash).Add(1)
	delete(k.newer, hash)
	delete(k.older, hash)
}

func (k *knownTokens) reset() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.resetLocked()
}

func (k *knownTokens) resetLocked() {
	for i := range k.versions {
		k.versions[i].Add(1)
	}
	k.newer, k.older = nil, nil
}

// setLive forgets every token, and reports whether the feed was live.
func (k *knownTokens) setLive(live bool) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.resetLocked()
	return k.live.Swap(live)
}

// Watch lets the ledger remember tokens, if its store reports changes, and passes those on
// to next with a tag for the key. It hears of a token that is made or renewed too.
func (l *Ledger) Watch(next spi.Feed) {
	if w, ok := l.store.(spi.Watcher); ok {
		w.Watch(feed{&l.known, next})
	}
}

// Watched reports whether every change of a token is being reported.
func (l *Ledger) Watched() bool { return l.known.live.Load() }

type feed struct {
	known *knownTokens
	next  spi.Feed
}

func (f feed) Live() {
	f.known.setLive(true)
	f.next.Live()
}

func (f feed) Broken() {
	if f.known.setLive(false) {
		f.next.Broken()
	}
}

func (f feed) Changed(key string) {
	if name, ok := strings.CutPrefix(key, tokenPrefix); ok {
		f.known.forget(name)
		f.next.Changed(name)
	}
}
