package config_test

import (
	"fmt"
	"strings"
	"testing"
)

func TestMistakesInOneCache(t *testing.T) {
	// The cache's first key is at line 2, column 7.
	for body, want := range map[string]string{
		"maxEntires: 5":                     `7: caches.a: unknown key "maxEntires"; did you mean "maxEntries"?`,
		"siez: ":                            `7: caches.a: unknown key "siez"; the keys here are template, spec, provider, `,
		"typo: {}":                          `7: caches.a: unknown key "typo"`,
		"ttl: 5m":                           `7: ...did you mean "expiry.afterWrite"? Write it as expiry: {afterWrite: ...}`,
		"afterAccess: 5m":                   `7: ...did you mean "expiry.afterAccess"?`,
		"expiry.afterAccess: 5m":            `7: ...Write it as expiry: {afterAccess: `,
		"expiry: {ttl: 5m, jitter: 1s}":     `16: caches.a.expiry: unknown key "ttl"; did you mean "afterWrite"?`,
		"maxEntries:5":                      `7: ...a key ends with a colon and a space`,
		"maxEntries: 10,000":                `22: ...a comma ends a value here`,
		"maxEntries: ":                      `7: caches.a.maxEntries: has no value`,
		"maxEntries: 1.5":                   `19: caches.a.maxEntries: "1.5" is a fraction`,
		"maxEntries: 10.000":                `19: ..."10.000" has a separator`,
		"maxEntries: -1":                    `19: ..."-1" must not be negative; for no bound, write unbounded`,
		"maxEntries: 010":                   `19: ...octal`,
		"maxEntries: 1e30":                  `19: ...too large`,
		"maxEntries: true":                  `19: ...not a whole number`,
		"maxEntries: ''":                    `19: ...not a whole number`,
		"maxEntries: off":                   `19: ...write 0 to cache nothing, or unbounded`,
		"maxEntries: [5]":                   `19: ...must be a single value, not a list`,
		"maxEntries: '${SIZE}'":             `19: ...the variable SIZE is not set`,
		"maxEntries: '${SIZE:5}'":           `19: ...write ${NAME} or ${NAME:-default}`,
		"maxEntries: '${SIZE:-5'":           `19: ...malformed`,
		"maxEntries: '${SIZE:-many}'":       `19: ..."many", from "${SIZE:-many}", is not a whole number`,
		"maxBytes: 256M":                    `17: ...MB or MiB`,
		"maxEntries: 1, max_entries: 1":     `22: caches.a: duplicate key: "max_entries" repeats "maxEntries" (line 2)`,
		"maxEntries: 1, maxBytes: 1MB":      `32: caches.a.maxBytes: cannot be combined with maxEntries (line 2)`,
		"initialCapacity: -1":               `24: ...must not be negative`,
		"loadConcurrency: 0":                `24: ...must be more than zero`,
		"expiry: {afterWrite: 60}":          `28: caches.a.expiry.afterWrite: "60" has no unit`,
		"expiry: {afterWrite: -5s}":         `28: ...must not be negative; for no bound, write never`,
		"expiry: {afterWrite: off}":         `28: ...write 0 to cache nothing, or never`,
		"expiry: 5m":                        `15: caches.a.expiry: must hold keys and values`,
		"expiry: {jitter: 1s}":              `24: caches.a.expiry.jitter: needs afterCreate or afterWrite`,
		"statistics: maybe":                 `19: ...is not true or false`,
		"codec: jsno":                       `14: ...is not cbor or json; did you mean "json"?`,
		"listeners: [x, x]":                 `7: ...the same item twice`,
		"weigher: w":                        `16: ...needs maxWeight or maxBytes`,
		"loadBatch: {wait: 1ms}":            `25: ...needs loadBatch.size`,
		"template: nothing":                 `17: caches.a.template: unknown template "nothing"`,
		"provider: ''":                      `17: ...is empty`,
		"provider: nativ":                   `17: caches.a.provider: unknown provider "nativ" (did you mean "native"?); known: bytes, disk, limitless, native, objects, remote`,
		"provider: redis":                   `17: ...known: ...add import _ "github.com/larder-cache/larder/providers/redis"`,
		"provider: bigcahce":                `17: ...did you mean "bigcache"...providers/bigcache"`,
		"provider: disk":                    `17: ...disk needs an entry under providers: path: is required`,
		"writer: {delay: 1s}":               `23: caches.a.writer.delay: is only for write-behind`,
		"writer: {coalesce: no}":            `26: ...only for write-behind`,
		"tiers: {provider: bytes}":          `14: ...must be a list`,
		"tiers: [{}, {keepFor: 1s}]":        `29: caches.a.tiers[1].keepFor: is not for the last tier`,
		"tiers: [{}, {serveAloneFor: 1s}]":  `...tiers[1].serveAloneFor: is not for the last tier`,
		"resilience: {serveStaleAfter: 1s}": `...needs resilience.staleFor`,
		"maxConcurrentLoads: 0":             `...must be more than zero`,
		"tiers: [{keepFor: 0}, {}]":         `25: ...must be more than zero`,
		"tiers: [{provider: remote}, {}]":   `26: caches.a.tiers[0].provider: "remote" is a shared store`,

		"writer: {mode: behnd, delay: 1s}":                          `22: ...did you mean "behind"?`,
		"writer: {mode: behind, retryAfter: 2s, maxRetryAfter: 1s}": `...must not be shorter than writer.retryAfter (line 2)`,
		"resilience: {maxRetryAfter: 1s}":                           `...needs resilience.retryAfter`,
		"resilience: {retryAfter: 2s, maxRetryAfter: 1s}":           `...must not be shorter than resilience.retryAfter`,
		"expiry: {afterWrite: 60, jitter: 1s}":                      `28: ...has no unit`,
		"provider: bytes, tiers: [{}, {}]":                          `17: ...cannot be combined with tiers (line 2)`,
		"maxEntries: 5, tiers: [{}, {maxBytes: 1MB}]":               `19: ...cannot be combined with tiers[1].maxBytes`,
		"provider: limitless, maxEntries: 5":                        `40: ..."limitless" cannot keep to a limit`,
		"provider: bytes, weakKeys: true":                           `34: ...needs a provider that keeps objects`,
		"softValues: true, tiers: [{}, {}]":                         `19: ...cannot be combined with tiers`,
		"weakValues: true, softValues: true":                        `...softValues: cannot be combined with weakValues`,
		"weakValues: true, storeByValue: true":                      `...storeByValue: cannot be combined with weakValues`,
		"spec: maximumSize=5, maxBytes: 1MB":                        `13: caches.a.spec: "maximumSize=5" cannot be combined with maxBytes (line 2)`,
		"spec: recordStats, statistics: false":                      `13: ..."recordStats" cannot be combined with statistics`,
	} {
		t.Run(body, func(t *testing.T) {
			_, err := readAs("f.yaml", "caches:\n  a: {"+body+"}\n")
			wantProblems(t, err, "f.yaml:2:"+want)
		})
	}
}

func TestMistakesInTheFile(t *testing.T) {
	bomb := "x-0: &a0 [x, x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 30; i++ {
		bomb += fmt.Sprintf("x-%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d, ", i-1), 10))
	}
	var crowd strings.Builder
	crowd.WriteString("caches:\n")
	for i := range 50_001 {
		fmt.Fprintf(&crowd, " %d:\n", i)
	}
	for _, test := range []struct{ text, want string }{
		{"", "f.yaml:1:1: the file is empty"},
		{"# caches:\n", "f.yaml:1:1: the file is empty"},
		{"null\n", "f.yaml:1:1: the file is empty"},
		{"- a\n", "f.yaml:1:1: the file must hold keys"},
		{"cache:\n  a:\n", `f.yaml:1:1: unknown key "cache"; did you mean "caches"?`},
		{"unused: &a {}\n", `f.yaml:1:1: unknown key "unused"`},
		{"caches: [a, b]\n", "f.yaml:1:9: caches: must hold keys and values, not a list"},
		{"caches:\n  a:\n  maxEntries: 5\n", `f.yaml:3:3: caches: "maxEntries" is a setting, and stands where a name should`},
		{"caches: {a: {expiry: {maxEntries: 5}}}", "f.yaml:1:23: ...it is a key of the cache itself"},
		{"caches: {a: {spec: weakKeys,maximumSize=5}}", "f.yaml:1:29: ...put a spec string in quotes"},
		{"caches:\n  a: 5\n", "f.yaml:2:6: caches.a: must hold keys and values"},
		{"caches:\n  '':\n", `f.yaml:2:3: caches."": the name is empty`},
		{"caches:\n  users:\n  USERS:\n", `f.yaml:3:3: caches: duplicate key: "USERS" repeats "users" (line 2)`},
		{"caches:\n  a:\ncaches:\n  b:\n", `f.yaml:3:1: duplicate key`},
		{"caches:\n  a:\n---\ncaches:\n  b:\n", "f.yaml:3:1: a second document"},
		{"caches:\n  a:\n---\n[\n", "f.yaml:4:1: invalid YAML"},
		{"caches:\n  a:\n\tmaxEntries: 5\n", "f.yaml:3:1: a tab indents this line"},
		{"caches:\n  a:\n    maxEntries: 5\n  \ttimings: on\n", "f.yaml:4:3: a tab indents this line"},
		{"caches:\n\u00a0\u00a0a:\n", "f.yaml:2:1: this is a no-break"},
		{"caches:\n  a:\n    timings: on\n  b:\n    timings: on\n   codec: json\n  c:\n", "f.yaml:6:4: invalid YAML: ...check the indentation"},
		{"caches:\n  b:\n  a: {loader: ${A}}\n  c:\n", `f.yaml:3:3: invalid YAML: ...put a variable in quotes`},
		{"caches:\n  b:\n  a: *nothing\n", "f.yaml:3:3: an alias refers to an anchor that is not defined"},
		{"caches: &a {b: *a}\n", "f.yaml:1:16: an alias refers to a value that contains it"},
		{"caches:\n  a: {<<: 5}\n", "f.yaml:2:7: << merges only keys and values"},
		{"caches:\n  a: !include a.yaml\n", "f.yaml:2:6: this YAML tag is not supported"},
		{"caches:\n  a: {{ .Values.a }}\n", "f.yaml:2:7: a key must be plain text"},
		{"caches:\n  é:\n  \xe8:\n", "f.yaml:3:3: the file mixes UTF-8 with another encoding"},
		{"# \xea\xfd\xf8\xe8\ncaches:\n  \xea\xfd\xf8\xe8:\n", "f.yaml:3:3: this is neither UTF-8 nor likely to be Windows-1252"},
		{"```yaml\ncaches:\n```\n", "f.yaml:1:1: this is the fence of a Markdown code block"},
		{"shutdownTimeout:\u00a05s\ncaches:\n", "f.yaml:1:17: this is a no-break"},
		{"[caches.a]\nmaxEntries =\u00a05", "f.toml:2:13: this is a no-break"},
		{"caches: {a: {tiers: [" + strings.Repeat("{},", 17) + "]}}", "f.yaml:1:21: ...limit of 16 items"},
		{crowd.String(), "f.yaml:50002:2: caches: has more than the limit of 50000 entries"},
		{"caches:\n  a:\x00\n", "f.yaml:2:5: this is a control character"},
		{"shutdownTimeout: 30\n", `f.yaml:1:18: shutdownTimeout: "30" has no unit`},
		{"defaults: {template: a}\ntemplates: {a: }\n", "f.yaml:1:22: defaults.template: "},
		{"templates: {short: }\ncaches: {a: {template: shrot, expiry: {jitter: 1s}}}\n", `f.yaml:2:24: ...did you mean "short"?`},
		{"templates:\n  a: {template: b}\n  b: {template: a}\ncaches: {c: {template: a}}\n", "f.yaml:3:17: templates.b.template: templates form a cycle: a -> b -> a"},
		{"templates: {unused: {provider: nativ}}\n", `f.yaml:1:32: templates.unused.provider: unknown provider`},
		{"templates: {t: {provider: nativ}}\ncaches: {a: {template: t}, b: {template: t}}", `f.yaml:1:27: templates.t.provider: unknown provider`},
		{bomb, "f.yaml:6:...aliases expand the file past the limit of 1000000 values"},
		{"caches: " + strings.Repeat("[", 60) + strings.Repeat("]", 60), "f.yaml:1:...nested more than 50 deep"},
		{"caches: {a: {listeners: [" + strings.Repeat("x,", 257) + "]}}", "f.yaml:1:25: ...limit of 256 items"},
		{strings.Repeat("#", 4<<20+1), "f.yaml:1:1: the file is larger than the limit of 4 MiB"},

		{"{\n \"caches\": {\"é\": {\"maxEntries\": -1}}}", "f.json:2:33: caches.é.maxEntries: "},
		{"{\"caches\": {\n\"a\": {},\n\"a\": {}}}", "f.json:3:1: caches: duplicate key"},
		{"{\"caches\": {\n\"a\": {},\n}}", "f.json:3:1: invalid JSON: ...remove the comma"},
		{"{\n// note\n}", "f.json:2:1: invalid JSON: ...no comments"},
		{"{\"caches\": {}}\n{}", "f.json:2:1: invalid JSON"},
		{"[caches.a]\nmaxEntries = -1", "f.toml:2:14: caches.a.maxEntries: "},
		{"[caches.a]\n[caches.a]", "f.toml:2:9: caches: duplicate key"},
		{"[caches.a]\ntimings = true\ntimings = true", "f.toml:3:1: caches.a: duplicate key"},
		{"[caches.a]\nprovider = native", "f.toml:2:12: invalid TOML"},
		{"a = " + strings.Repeat("[", 1<<20), "f.toml:1:1: ...limit of 100000 tables"},
	} {
		t.Run(test.want, func(t *testing.T) {
			_, err := readAs(test.want[:len("f.yaml")], test.text)
			wantProblems(t, err, test.want)
		})
	}
}

func TestAllMistakesComeAtOnce(t *testing.T) {
	_, err := readAs("f.yaml", `caches:
  z:
    provider: nativ
    expiry: {afterWrite: 60}
    writer: {delay: 1s}
  a:
    maxEntires: 5
providers:
  r: {type: remote, database: 16}
`, "LARDER_CACHES_A_TIMINGS=perhaps")
	wantProblems(t, err, "f.yaml:3:15: ", "f.yaml:4:26: ", "f.yaml:5:21: ", "f.yaml:7:5: ", "f.yaml:9:31: ",
		`$LARDER_CACHES_A_TIMINGS: caches.a.timings: "perhaps" is not true or false`)
}

func TestMistakesAreBounded(t *testing.T) {
	var text strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&text, "key%d: 1\n", i)
	}
	_, err := readAs("f.yaml", text.String())
	want := strings.Fields(strings.Repeat("f.yaml: ", 200))
	wantProblems(t, err, append(want, "f.yaml: too many mistakes")...)
}
