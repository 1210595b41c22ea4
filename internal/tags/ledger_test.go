package tags

import (
	"encoding/hex"
	"math"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/memshared"
	"github.com/larder-cache/larder/spi"
)

const hour = int64(time.Hour)

// A process is one user of a server's ledger.
type process struct {
	*Ledger
	t *testing.T
}

func join(t *testing.T, server *memshared.Server) process {
	store, err := server.Open(t.Context(), spi.Config{Name: "c"})
	check(t, err)
	p := process{NewLedger(store.(spi.SharedStore)), t}
	p.Watch(deaf{})
	return p
}

type deaf struct{}

func (deaf) Live()          {}
func (deaf) Broken()        {}
func (deaf) Changed(string) {}

func (p process) issue(end int64, names ...string) Entry {
	e := Entry{Tags: setOf(names...), End: end}
	check(p.t, p.Issue(p.t.Context(), &e, 0))
	return e
}

func (p process) valid(e Entry, now int64) bool {
	valid, err := p.Check(p.t.Context(), []Entry{e}, false, now)
	check(p.t, err)
	return valid[0]
}

func (p process) invalidate(names ...string) { check(p.t, p.Invalidate(p.t.Context(), names)) }

func (p process) position() Position {
	at, err := p.Now(p.t.Context())
	check(p.t, err)
	return at
}

func (p process) since(from Position, name string) bool {
	invalidated, err := p.Since(p.t.Context(), from, setOf(name))
	check(p.t, err)
	return invalidated
}

func (p process) stored(key string) []byte {
	value, err := p.store.Get(p.t.Context(), key)
	check(p.t, err)
	return value
}

func TestAnEntryIsValidUntilATokenGoes(t *testing.T) {
	for _, feedsCut := range []bool{false, true} {
		server := new(memshared.Server)
		a, b := join(t, server), join(t, server)
		server.CutFeeds(feedsCut)
		both, one := a.issue(hour, "x", "y"), b.issue(hour, "y")
		if !b.valid(both, 0) || !a.valid(one, 0) {
			t.Fatal("a new entry is invalid")
		}
		a.invalidate("x")
		later := a.issue(hour, "x")
		if b.valid(both, 0) || !b.valid(one, 0) || !b.valid(later, 0) || !later.Contradicts(&both) || one.Contradicts(&both) {
			t.Error("an invalidation must end the earlier entries with its tag, and no others")
		}
		check(t, a.store.Delete(t.Context(), "tag:y")) // as the server's eviction does
		if b.valid(one, 0) {
			t.Error("an entry has outlived its token")
		}
	}
}

func TestATokenLastsAsLongAsItsEntriesAndNotForEver(t *testing.T) {
	p := join(t, new(memshared.Server))
	wantUntil := func(want int64) {
		t.Helper()
		if got := parseToken(p.stored("tag:x")).until; got != want {
			t.Errorf("the token is kept for %v, want %v", time.Duration(got), time.Duration(want))
		}
	}
	brief := p.issue(hour, "x")
	wantUntil(2 * hour)
	p.issue(hour/2, "x")
	wantUntil(2 * hour)
	eternal := p.issue(math.MaxInt64, "x")
	wantUntil(2 * int64(horizon))
	if now := int64(horizon) + hour; !p.valid(brief, 0) || !p.valid(eternal, now) {
		t.Error("a renewal has changed the token")
	}
	wantUntil(3*int64(horizon) + hour)
}

func TestTheLogTellsWhatCameAfterAPosition(t *testing.T) {
	server := new(memshared.Server)
	a, b := join(t, server), join(t, server)
	first := a.position()
	b.invalidate("early")
	second := a.position()
	for _, name := range numbered(pageFull*ringPages - 1) {
		b.invalidate(name)
	}
	if !a.since(first, "early") || a.since(second, "early") || !a.since(second, "70") || a.since(first, "other") {
		t.Error("a log that reaches back is not exact")
	}

	check(t, a.store.Delete(t.Context(), pageKey(3)))
	if !a.since(second, "other") {
		t.Error("a lost page went unnoticed")
	}
	third := a.position()
	for _, name := range numbered(pageFull * (ringPages + 2)) {
		b.invalidate(name)
	}
	if !a.since(third, "other") {
		t.Error("an overwritten page went unnoticed")
	}
	if n, err := a.store.Len(t.Context()); n != ringPages+1 || err != nil {
		t.Errorf("the log has %d keys (%v), want %d", n, err, ringPages+1)
	}

	fourth := a.position()
	check(t, a.store.Delete(t.Context(), headKey))
	if b.position(); !a.since(fourth, "other") || !a.since(Position{}, "other") {
		t.Error("a position holds in another log than its own")
	}
}

func TestConcurrentInvalidationsAreAllLogged(t *testing.T) {
	server := new(memshared.Server)
	processes := []process{join(t, server), join(t, server), join(t, server)}
	from := processes[0].position()
	var all sync.WaitGroup
	for i := range 12 {
		all.Go(func() {
			for n := range 20 {
				processes[i%3].invalidate(strconv.Itoa(20*i + n))
			}
		})
	}
	all.Wait()
	for i, name := range numbered(241) {
		if got := processes[0].since(from, name); got != (i < 240) {
			t.Errorf("Since of tag %d = %t", i, got)
		}
	}
}

// These are in users' stores, and must not change.
func TestGoldenLedger(t *testing.T) {
	const token, log = "0102030405060709" + "0000068c61714000", "1112131415161719" + "0000000000000002"
	p := join(t, new(memshared.Server))
	for key, value := range map[string]string{"tag:a": token, "log": log} {
		stored, _ := hex.DecodeString(value)
		check(t, p.store.Set(t.Context(), key, spi.Item{Value: stored}))
	}
	if e := p.issue(hour, "a"); hex.EncodeToString(e.Tokens) != token[:16] || parseToken(p.stored("tag:a")).until != 2*hour {
		t.Errorf("the token is read as %x", e.Tokens)
	}
	if p.invalidate("a"); hex.EncodeToString(p.stored("log")) != log+"af63dc4c8601ec8c" || p.stored("tag:a") != nil {
		t.Errorf("after an invalidation the log is %x", p.stored("log"))
	}
}

func TestKnownTokensAreBounded(t *testing.T) {
	var k knownTokens
	k.setLive(true)
	for _, name := range numbered(3 * keepTokens) {
		k.put(name, token{id: 1}, k.version(name))
		k.get("0")
	}
	if n := len(k.newer) + len(k.older); n > 2*keepTokens || k.get("0").id == 0 || k.get("1").id != 0 {
		t.Errorf("%d tokens are known, want a bounded number with the one in use", n)
	}

	version := k.version("x")
	k.forget("x")
	if k.put("x", token{id: 1}, version); k.get("x").id != 0 {
		t.Error("a token that changed during its fetch is known")
	}
}
