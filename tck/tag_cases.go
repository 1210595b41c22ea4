package tck

import "strings"

// tagsOf gives the value "v a b" the tags a and b.
func tagsOf(_, value string) []string { return strings.Fields(value)[1:] }

// tagCases check invalidation by tag.
func tagCases(*suite) []testCase {
	return []testCase{{
		"tags/absent", always,
		"After InvalidateTags the entries that had one of the tags are absent, and the others stay.", func(t *trial) {
			f := t.fixture(setup{opts: options{Tags: tagsOf}})
			f.put("k", "v a")
			f.put("other", "v b")
			t.ok(f.InvalidateTags(t.ctx, "a"))
			f.holds(map[string]string{"other": "v b"})
		},
	}}
}
