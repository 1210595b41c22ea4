package status

import (
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

var screenshots = flag.String("screenshots", "", "write screenshots of the page to this `folder`")

// oddNames would each break a page that took them for markup or for a property.
var oddNames = []string{
	`</script><script>window.injected = 1</script>`, `<img src=x onerror="window.injected = 1">`, `<!--<script>`,
	`{{report}}`, `a&amp;b "c" 'd' \`, "__proto__", "two\nlines\u2028", "商品 🍯", strings.Repeat("long", 60),
}

const (
	listedNames = `[...document.querySelectorAll(".name")].map(e => e.textContent).join("|")`
	overflows   = `[...document.querySelectorAll("body *")].some(e => e.getBoundingClientRect().right > innerWidth)`
)

func mount(t *testing.T, h http.Handler) (url string) {
	mux := http.NewServeMux()
	mux.Handle("/ops/v1/", http.StripPrefix("/ops/v1", h))
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL + "/ops/v1/caches"
}

func (b *browser) set(t *testing.T, id, value, event string) {
	t.Helper()
	b.eval(t, fmt.Sprintf(`{const e = document.getElementById(%q); e.value = %q; e.dispatchEvent(new Event(%q))}`, id, value, event))
}

func TestPageInBrowser(t *testing.T) {
	b := startBrowser(t)
	for _, test := range []struct {
		name string
		run  func(*testing.T, *browser)
	}{{"shop", testShop}, {"odd names", testOddNames}, {"1000 caches", testManyCaches}, {"updates", testUpdates}, {"sizing", testSizing}} {
		t.Run(test.name, func(t *testing.T) {
			b.emulate(t, 1100, "light")
			test.run(t, b)
		})
	}
}

func testShop(t *testing.T, b *browser) {
	lookups := 30
	if *screenshots != "" {
		lookups = 600
	}
	h := shop(t, lookups)
	url := mount(t, h)
	b.open(t, url)

	b.expect(t, listedNames, "carts|exchange-rates|pages|products|recommendations")
	b.expect(t, `document.querySelector("#summary dd").textContent`, "4 of 5")
	status := h.m.Status(t.Context())
	b.expect(t, `document.querySelector(".tag.bad").textContent`, fmt.Sprint(status[1].Stats.LoadFailures, " failures"))
	b.expect(t, `document.querySelector(".tag").textContent`, "37 queued writes")

	const products = `document.querySelectorAll("details")[3]`
	stats := status[3].Stats
	tenths := stats.Hits * 1000 / (stats.Hits + stats.Misses)
	b.expect(t, products+`.querySelector(".trend b").textContent`, fmt.Sprintf("%d.%d%%", tenths/10, tenths%10))
	b.eval(t, products+`.firstChild.click()`)
	b.await(t, products+`.querySelector(".detail")`)
	b.expect(t, products+`.querySelector(".chart .line").getAttribute("d").split("L").length - 1`, strconv.Itoa(maxSamples))
	b.expect(t, products+`.querySelector(".settings").children.length`, strconv.Itoa(len(status[3].Definition.Settings())))
	const texts = `[...%s.querySelectorAll(%q)].map(e => e.textContent).join("|")`
	near, last := status[3].Tiers[0].Len, status[3].Len
	b.expect(t, fmt.Sprintf(texts, products, ".tiers > div > *")+`.replace(/,(\d)/g, "$1")`,
		fmt.Sprintf("Tier 0, native|%d of 100||Tier 1, bigcache|%d of 1500|", near, last))
	b.expect(t, `(m => Math.round(100 * m.firstChild.offsetWidth / m.offsetWidth))(`+products+`.querySelector(".tiers .meter"))`, strconv.Itoa(near))
	b.expect(t, fmt.Sprintf(texts, products, ".code dd"), "int|string|given in code|none")
	b.expect(t, `/NaN|undefined|null|Infinity/.test(document.querySelector("main").innerHTML)`, "false")

	for _, look := range []struct {
		name, scheme, background string
		width                    int
	}{
		{"status", "light", "rgb(246, 246, 243)", 1100},
		{"dark", "dark", "rgb(17, 21, 20)", 1100},
		{"narrow", "light", "rgb(246, 246, 243)", 360},
	} {
		b.emulate(t, look.width, look.scheme)
		b.expect(t, `getComputedStyle(document.body).backgroundColor`, look.background)
		b.expect(t, overflows, "false")
		if *screenshots != "" {
			b.screenshot(t, filepath.Join(*screenshots, look.name+".png"))
		}
	}

	const carts = `document.querySelector("details")`
	b.eval(t, carts+`.firstChild.click()`)
	b.await(t, carts+`.querySelector(".detail")`)
	b.expect(t, fmt.Sprintf(texts, carts, ".code dd, .tiers"), "int|string|given in code|given in code, write-behind")

	b.set(t, "sort", "failures", "change")
	b.expect(t, listedNames, "exchange-rates|carts|pages|products|recommendations")
	b.set(t, "filter", "BigCache", "input")
	b.expect(t, listedNames, "products")

	if !slices.Contains(b.requests, url) {
		t.Errorf("the requests %q do not include the page", b.requests)
	}
	for _, request := range b.requests {
		if request != url && request != url+"?format=json" && request != "data:," {
			t.Errorf("the page asked for %s", request)
		}
	}
}

func testOddNames(t *testing.T, b *browser) {
	cfg := config.Config{Caches: map[string]config.Cache{}}
	for _, name := range oddNames {
		cfg.Caches[name] = config.Cache{}
	}
	m := newManager(t, cfg)
	bind(t, m, oddNames[0], nil)
	_, err := manager.GetCache[int, struct { // whose name is long, and has markup
		AFieldWhoseNameIsTooLongForOneLineOfAPhoneHoweverItIsHeld int `html:"<img src=x>"`
	}](m, oddNames[1], nil)
	check(t, err)
	b.emulate(t, 360, "light")
	b.open(t, mount(t, stillHandler(t, m, &Options{Title: oddNames[0]})))

	b.eval(t, `document.querySelectorAll("summary").forEach(e => e.click())`)
	b.await(t, fmt.Sprint(`document.querySelectorAll(".detail").length === `, len(oddNames)))
	b.expect(t, listedNames, strings.Join(m.Names(), "|"))
	b.expect(t, `document.title`, oddNames[0])
	b.expect(t, `[typeof injected, document.images.length, document.scripts.length].join()`, "undefined,0,2")
	b.expect(t, overflows, "false")
}

func testManyCaches(t *testing.T, b *browser) {
	cfg := config.Config{Caches: map[string]config.Cache{}}
	for i := range 1000 {
		cfg.Caches[fmt.Sprintf("tenant-%03d", i)] = config.Cache{MaxEntries: 10}
	}
	m := newManager(t, cfg)
	for _, name := range m.Names() {
		bind(t, m, name, nil)
	}
	check(t, bind(t, m, "tenant-777", nil).Put(t.Context(), 1, "one"))
	b.open(t, mount(t, stillHandler(t, m, nil)))

	const view = `[document.querySelector(".name").textContent, document.querySelectorAll("details").length, document.getElementById("range").textContent].join(" ")`
	b.expect(t, view, "tenant-000 50 1–50 of 1,000")
	b.eval(t, `document.getElementById("next").click()`)
	b.expect(t, view, "tenant-050 50 51–100 of 1,000")
	b.set(t, "sort", "fill", "change")
	b.expect(t, view, "tenant-777 50 1–50 of 1,000")
	b.set(t, "filter", "-99", "input")
	b.expect(t, view, "tenant-990 10 1–10 of 10")
	b.set(t, "filter", "nothing", "input")
	b.expect(t, `document.getElementById("caches").textContent`, "No cache matches the filter.")
}

func testUpdates(t *testing.T, b *browser) {
	m := newManager(t, parse(t, "caches: {users: }"))
	h := stillHandler(t, m, &Options{Interval: time.Second})
	var broken atomic.Bool
	b.open(t, mount(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if broken.Load() {
			fmt.Fprint(w, "a proxy's sign-in page")
			return
		}
		h.ServeHTTP(w, r)
	})))
	b.eval(t, `document.querySelector("summary").focus()`)

	check(t, m.Apply(t.Context(), parse(t, "caches: {orders: , users: }")))
	b.await(t, listedNames+` === "orders|users"`)
	b.expect(t, `document.querySelector("[open] .name").textContent`, "users")
	b.expect(t, `document.activeElement.querySelector(".name").textContent`, "users")

	broken.Store(true)
	b.await(t, `!document.getElementById("offline").hidden`)
	b.expect(t, listedNames, "orders|users")
	broken.Store(false)
	b.await(t, `document.getElementById("offline").hidden`)

	b.eval(t, `document.getElementById("pause").click()`)
	check(t, m.Apply(t.Context(), parse(t, "caches: {users: }")))
	b.eval(t, `refresh()`)
	b.expect(t, listedNames, "orders|users")
	b.eval(t, `document.getElementById("pause").click()`)
	b.await(t, listedNames+` === "users"`)
}
