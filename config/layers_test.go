package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
)

func TestLaterWins(t *testing.T) {
	const tiers = "tiers: [{maxEntries: 5, keepFor: 1s}, {provider: bytes, maxBytes: 1MB}]"
	const near = "tiers[0].provider=native tiers[0].maxEntries=5 tiers[0].keepFor=1s tiers[1].provider=bytes "
	for _, test := range []struct{ defaults, template, own, env, want string }{
		{want: "provider=native maxEntries=10000"},
		{own: "maxEntries: 0, expiry: {afterWrite: 0s}", want: "provider=native maxEntries=0 expiry.afterWrite=0"},
		{own: "maxBytes: Unbounded, loadTimeout: unbounded", want: "provider=native maxBytes=unbounded loadTimeout=unbounded"},
		{own: "provider: limitless", want: "provider=limitless maxEntries=unbounded"},
		{own: "provider: limitless, maxEntries: 0", want: "provider=limitless maxEntries=0"},
		{own: "provider: objects, codec: JSON, listeners: x", want: "provider=objects maxEntries=10000 listeners=[x] codec=json"},
		{defaults: "refreshAfter: 1m", own: "refreshAfter: never", want: "provider=native maxEntries=10000"},
		{own: "writer: {mode: false}", want: "provider=native maxEntries=10000 writer.mode=off"},
		{own: "tiers: [{provider: bytes}], maxEntries: 5", want: "provider=bytes maxEntries=5"},
		{defaults: "maxEntries: 1", template: "maxEntries: 2", want: "provider=native maxEntries=2"},
		{defaults: "maxEntries: 1", template: "maxWeight: 2", own: "maxBytes: 3", want: "provider=native maxBytes=3B"},
		{own: "maxBytes: 3", env: "LARDER_CACHES_A_MAX_ENTRIES=4", want: "provider=native maxEntries=4"},
		{defaults: "statistics: off", own: "statistics: on", want: "provider=native maxEntries=10000"},
		{defaults: "listeners: [x, z]", own: "listeners: [w]", want: "provider=native maxEntries=10000 listeners=[w]"},
		{defaults: "listeners: [x], loader: l", own: "listeners: [], loader: ''", want: "provider=native maxEntries=10000"},
		{template: "spec: maximumSize=7", own: "maxBytes: 1KB", want: "provider=native maxBytes=1KB"},
		{template: "maxBytes: 1KB", own: "spec: maximumSize=7", want: "provider=native maxEntries=7"},
		{
			defaults: "expiry: {afterWrite: 1h, afterAccess: 1m}", own: "expiry: {afterWrite: 2h}",
			want: "provider=native maxEntries=10000 expiry.afterWrite=2h expiry.afterAccess=1m",
		},
		{
			template: "expiry: {afterWrite: 1h, jitter: 1m}, refreshAfter: 1m, loadBatch: {size: 5, wait: 1s}, " +
				"resilience: {retryAfter: 1s, maxRetryAfter: 1m}, writer: {mode: behind, delay: 1m}",
			own:  "expiry: {afterWrite: never}, refreshAfter: off, loadBatch: {size: 0}, resilience: {retryAfter: 0}, writer: {mode: through}",
			want: "provider=native maxEntries=10000 writer.mode=through",
		},
		{
			template: "writer: {mode: behind}, loadBatch: {size: 5}, resilience: {retryAfter: 1s}", own: "writer: {delay: 2s}",
			want: "provider=native maxEntries=10000 loadBatch.size=5 loadBatch.wait=1ms resilience.retryAfter=1s resilience.maxRetryAfter=32s " +
				"writer.mode=behind writer.delay=2s writer.batchSize=100 writer.coalesce=true writer.concurrency=1 " +
				"writer.queueSize=10000 writer.maxAttempts=20 writer.retryAfter=100ms writer.maxRetryAfter=30s",
		},

		{defaults: "provider: objects, maxEntries: 9", own: tiers, want: near + "tiers[1].maxBytes=1MB"},
		{template: tiers, own: "provider: objects", want: "provider=objects maxEntries=10000"},
		{template: tiers, own: "maxEntries: 9", want: near + "tiers[1].maxEntries=9"},
		{template: tiers, env: "LARDER_CACHES_A_PROVIDER=bytes", want: "provider=bytes maxEntries=10000"},
		{template: tiers, env: "LARDER_CACHES_A_TIERS_1_MAX_WEIGHT=9", want: near + "tiers[1].maxWeight=9"},
		{template: tiers, env: "LARDER_CACHES_A_MAX_ENTRIES=9 LARDER_CACHES_A_TIERS_0_KEEP_FOR=1s", want: near + "tiers[1].maxEntries=9"},
		{
			defaults: "maxEntries: 9", own: "tiers: [{}, {}]", env: "LARDER_CACHES_A_TIERS_0_PROVIDER=bytes",
			want: "tiers[0].provider=bytes tiers[0].maxEntries=10000 tiers[1].provider=native tiers[1].maxEntries=9",
		},

		{defaults: "maxEntries: 1", env: "LARDER_DEFAULTS_MAXENTRIES=2", want: "provider=native maxEntries=2"},
		{own: "maxEntries: 1", env: "LARDER_DEFAULTS_MAX_ENTRIES=2", want: "provider=native maxEntries=1"},
		{env: "LARDER_TEMPLATES_PARENT_EXPIRY_AFTER_WRITE=1d", want: "provider=native maxEntries=10000 expiry.afterWrite=1d"},
		{env: "LARDER_CACHES_A_TEMPLATE=other", want: "provider=native maxEntries=77"},
		{own: "maxEntries: 1", env: "LARDER_CACHES_A_SPEC=maximumWeight=2", want: "provider=native maxWeight=2"},
		{env: "LARDER_CACHES_A_LISTENERS=x,z LARDER_CACHES_A_LOADER=${X}", want: `provider=native maxEntries=10000 loader="$${X}" listeners=[x, z]`},
		{env: "LARDER_CACHES=x LARDER_PORT=tcp LARDER_CACHES_A_MAX_ENTRIES=", want: "provider=native maxEntries=10000"},
	} {
		text := fmt.Sprintf("defaults: {%s}\ntemplates: {child: {template: Parent}, parent: {%s}, other: {maxEntries: 77}}\n"+
			"caches: {a: {template: child, %s}}", test.defaults, test.template, test.own)
		c := mustRead(t, text, strings.Fields(test.env)...)
		if got := brief(c.Caches["a"]); got != test.want || len(c.Warnings) > 0 {
			t.Errorf("%+v\ngave %s %v", test, got, c.Warnings)
		}
	}
}

func TestCachesShareNothing(t *testing.T) {
	c := mustRead(t, "defaults: {listeners: [x], tiers: [{}, {}]}\ncaches: {a: , b: {maxEntries: 5}, c: }")
	c.Caches["a"].Listeners[0], c.Caches["a"].Tiers[0].MaxEntries = "changed", 1
	if got := c.Caches["c"]; got.Listeners[0] != "x" || got.Tiers[0].MaxEntries != 10000 || got.Tiers[1].MaxEntries != 10000 {
		t.Errorf("c is %s", brief(got))
	}
}

func TestNamesInVariables(t *testing.T) {
	const file = "caches: {userProfiles: , com.acme.pages: , a-b: , a_b: , ab: , t: {tiers: [{}, {}]}}"
	c := mustRead(t, file, "LARDER_CACHES_USER_PROFILES_MAX_ENTRIES=1", "LARDER_CACHES_COM_ACME_PAGES_MAX_ENTRIES=2",
		"LARDER_CACHES_AB_MAX_ENTRIES=3", "LARDER_SHUTDOWN_TIMEOUT=4ns", "LARDER_CACHES_USERPROFILS_MAX_ENTRIES=5")
	got := fmt.Sprint(c.Caches["userProfiles"].MaxEntries, c.Caches["com.acme.pages"].MaxEntries, c.Caches["ab"].MaxEntries,
		c.Caches["a-b"].MaxEntries, c.ShutdownTimeout)
	if want := "1 2 3 10000 4ns"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	wantProblems(t, &config.Error{Problems: c.Warnings}, `$LARDER_CACHES_USERPROFILS_MAX_ENTRIES: has no effect...did you mean "userProfiles"?`)

	c = mustRead(t, "caches: {a: , b: {listeners: [x]}}", "LARDER_CACHES_A_ARCHIVE_MAX_ENTRIES=5", "LARDER_CACHES_A_LISTENERS=[x, y]", "LARDER_CACHES_B_LISTENERS=[]")
	wantProblems(t, &config.Error{Problems: c.Warnings}, "$LARDER_CACHES_A_ARCHIVE_MAX_ENTRIES: has no effect here: unknown key")
	if got := fmt.Sprintf("%q %q", c.Caches["a"].Listeners, c.Caches["b"].Listeners); got != `["x" "y"] []` {
		t.Errorf("the listeners are %s", got)
	}

	for variables, want := range map[string]string{
		"LARDER_CACHES_A_B_TIMINGS=on":                                 "could mean caches.a-b or caches.a_b",
		"LARDER_CACHES_AB_MAX_ENTIRES=1":                               `unknown key "MAX_ENTIRES"; did you mean "MAX_ENTRIES"?`,
		"LARDER_CACHES_T_TIERS_2_MAX_ENTRIES=1":                        "tiers has no item 2",
		"LARDER_CACHES_AB_MAXENTRIES=1 LARDER_CACHES_AB_MAX_ENTRIES=2": "is also set by $LARDER_CACHES_AB_MAXENTRIES",
		"LARDER_CACHES_AB_MAX_BYTES=1 LARDER_CACHES_AB_MAX_ENTRIES=2":  "cannot be combined with maxEntries ($LARDER_CACHES_AB_MAX_ENTRIES)",
	} {
		_, err := readAs("f.yaml", file, strings.Fields(variables)...)
		wantProblems(t, err, "$LARDER_CACHES_..."+want)
	}
}

// manyCaches returns n caches, each with a template that extends the one before.
func manyCaches(n int) string {
	var caches, templates strings.Builder
	for i := range n {
		fmt.Fprintf(&templates, "  t%d: {template: t%d}\n", i+1, i)
		fmt.Fprintf(&caches, "  cache%d: {template: t%[1]d, maxEntries: %[1]d, expiry: {afterWrite: 10m}}\n", i+1)
	}
	return "templates:\n  t0: {timings: on}\n" + templates.String() + "caches:\n" + caches.String()
}

func TestWorkIsLinearInTheCaches(t *testing.T) {
	allocations := func(n int) float64 {
		text := manyCaches(n)
		return testing.AllocsPerRun(1, func() {
			if c := mustRead(t, text); len(c.Caches) != n || !c.Caches[fmt.Sprint("cache", n)].Timings {
				t.Fatalf("%d caches were not all loaded", n)
			}
		})
	}
	if few, many := allocations(100), allocations(1000); many > 12*few {
		t.Errorf("100 caches take %v allocations, and 1000 take %v", few, many)
	}
}

func BenchmarkRead(b *testing.B) {
	for _, n := range []int{100, 1000, 10000} {
		text := manyCaches(n)
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				if _, err := readAs("f.yaml", text); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
