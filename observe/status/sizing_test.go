package status

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/expiry"
	"github.com/larder-cache/larder/manager"
)

const sizedYAML = `
memoryBudget: 512KiB
caches:
  orders: {maxBytes: auto}
  pages: {maxEntries: 400, sizeAdvice: true}
  reports: {maxBytes: auto}
  unused: {maxBytes: auto}
  users:
    tiers: [{maxBytes: auto}, {maxEntries: unbounded}]
`

func testSizing(t *testing.T, b *browser) {
	ctx, clock := t.Context(), expiry.NewManualClock()
	m := newManager(t, parse(t, sizedYAML), manager.WithClock(clock))
	loads := &manager.Options[int, string]{Loader: manager.LoaderFunc[int, string](func(context.Context, int) (string, error) {
		return strings.Repeat("x", 400), nil
	})}
	busy := []*manager.Cache[int, string]{bind(t, m, "orders", loads), bind(t, m, "pages", loads), bind(t, m, "users", loads)}
	bind(t, m, "reports", nil)
	h := stillHandler(t, m, nil)
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.05, 4, 3000)
	for range 8 {
		for i := range 3000 {
			_, _, err := busy[i%3].Get(ctx, int(zipf.Uint64()))
			check(t, err)
		}
		clock.Advance(10 * time.Second)
		check(t, busy[0].CleanUp(ctx))
		h.history.record(time.Now(), m.Status(ctx))
	}
	status := m.Status(ctx)
	b.open(t, mount(t, h))
	b.eval(t, `document.querySelectorAll("summary").forEach(e => e.click())`)
	b.await(t, `document.querySelectorAll(".detail").length === 5`)

	texts := func(cache int, selector string) string {
		return fmt.Sprintf(`[...document.querySelectorAll("details")[%d].querySelectorAll(%q)].map(e => e.textContent).join("|")`, cache, selector)
	}
	percent := func(ratio float64) string { return fmt.Sprint(math.Round(100*ratio), "%") }
	for cache, misses := range map[int]string{0: "loads", 1: "loads", 4: "reads that get past this tier"} {
		var ratios []string
		advice := status[cache].SizeAdvice
		for _, estimate := range advice {
			ratios = append(ratios, percent(estimate.HitRatio))
		}
		b.expect(t, texts(cache, ".advice b"), strings.Join(ratios, "|"))
		saved := percent((advice[3].HitRatio - advice[2].HitRatio) / (1 - advice[2].HitRatio))
		b.expect(t, texts(cache, ".verdict")+`.split(". ")[0]`, "Twice the size would save "+saved+" of the "+misses)
	}
	b.expect(t, texts(2, ".verdict, .advice"), "The cache has not seen enough lookups yet.")
	b.expect(t, texts(3, ".verdict, .share, .row small"), "auto")
	b.expect(t, texts(1, ".share, .budget"), "")
	share := percent(float64(status[0].Share) / (512 << 10))
	b.expect(t, texts(0, ".share, .budget span:first-child:not(:empty)"), "· "+share+" of the budget|"+share)
	b.expect(t, `document.getElementById("summary").textContent.includes("Memory budget512 KiB")`, "true")
	b.expect(t, `/NaN|undefined|null|Infinity/.test(document.querySelector("main").innerHTML)`, "false")

	for ratios, want := range map[string]string{
		"1, 1, 1, 1, 1":          "A larger size would make little difference. Half the size would do about as well.",
		".3, .6, 1, 1, 1":        "A larger size would make little difference. Half the size would lower the hit ratio to 60%.",
		"0, 0, 0, 0, .5":         "Twice the size would make little difference, and four times would save 50% of the loads. Half the size would do about as well.",
		".5, .7, .8, .862, .999": "Twice the size would save 31% of the loads. Half the size would add 50% to the loads.",
	} {
		b.expect(t, `verdict([`+ratios+`], "loads")`, want)
	}

	for name, width := range map[string]int{"sizing": 1100, "sizing-narrow": 360} {
		b.emulate(t, width, "light")
		if b.expect(t, overflows, "false"); *screenshots != "" {
			b.screenshot(t, filepath.Join(*screenshots, name+".png"))
		}
	}
}
