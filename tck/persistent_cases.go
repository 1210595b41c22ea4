package tck

import (
	"strings"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/spi"
)

// persistentCases are for stores that outlive their process. One that always
// opens empty passes them.
func persistentCases() []testCase {
	return []testCase{
		{"store/reopened", always, "A store that opens with the entries of an earlier one counts them, and keeps to its limit.", reopened},
		{"store/reopened-in-another-unit", always, "A store starts empty if the weights of an earlier one were in another unit.", reopenedInAnotherUnit},
		{"store/reopened-in-another-case", always, "A store that keeps its entries finds them under its name in any case.", reopenedInAnotherCase},
		{"store/closed-last", always, "Of two stores of one name, only the one that is closed last leaves entries to the next.", closedLast},
		{"store/comes-back-empty", always, "A cache that comes back to its provider does not serve what the store held before.", func(t *trial) {
			f := t.fixture(setup{})
			f.fill(2)
			f.update(func(def *config.Cache) { def.MaxEntries = config.Off })
			f.put(key(0), "new")
			f.update(func(def *config.Cache) { def.MaxEntries = config.Unbounded })
			f.holds(nil)
		}},
	}
}

func reopened(t *trial) {
	const entries, limit = 10, 5
	p := t.openStore(spi.Config{})
	written := p.fill(entries)
	p.close()
	if !t.traits.Unbounded {
		p.cfg.Limit = limit
	}
	p = p.peer()

	kept := map[string]string{}
	for key, value := range written {
		if p.get(key) != "" {
			kept[key] = value
		}
	}
	p.holds(kept)
	t.check(t.traits.Unbounded || len(kept) <= limit, "it opened with %d entries under a limit of %d", len(kept), limit)
}

func reopenedInAnotherUnit(t *trial) {
	if t.traits.Unbounded { // it has no use for weights
		return
	}
	p := t.openStore(spi.Config{Limit: 100})
	p.fill(3)
	p.close()
	p.cfg.Unit = spi.UnitWeight
	p.peer().holds(nil)
}

func reopenedInAnotherCase(t *trial) {
	keeps := func(respell func(string) string) bool {
		p := t.openStore(spi.Config{})
		p.fill(3)
		p.close()
		p.cfg.Name = respell(p.cfg.Name)
		return p.peer().len() > 0
	}
	t.check(!keeps(strings.Clone) || keeps(strings.ToUpper), "it kept its entries, but not for its name in upper case")
}

// The newer store is closed last after a reload, and first after one that is refused.
func closedLast(t *trial) {
	for _, order := range [][2]string{{"older", "newer"}, {"newer", "older"}} {
		older := t.openStore(spi.Config{})
		stores := map[string]*probe{"older": older, "newer": older.peer()}
		for _, which := range order {
			stores[which].set("k", which)
		}
		for _, which := range order {
			stores[which].close()
		}
		t.check(older.peer().get("k") != order[0], "it opened with an entry of the %s store, which was closed first", order[0])
	}
}
