package trace

import (
	"bytes"
	"compress/gzip"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func zipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text)) // A Buffer does not fail.
	_ = w.Close()
	return b.String()
}

var readable = map[string]string{
	"plain":         "a\nb\na\n",
	"no last end":   "a\nb\na",
	"CRLF":          "a\r\nb\r\na",
	"empty lines":   "\na\n\r\nb\n\na\n",
	"spaces":        "a\na \na\n",
	"BOM":           "\ufeffa\nb\na\n",
	"UTF-16LE":      "\xff\xfea\x00\r\x00\n\x00b\x00\n\x00a\x00",
	"UTF-16BE":      "\xfe\xff\x00a\x00\n\x00b\x00\n\x00a",
	"not Unicode":   "a\xff\na\xfe\na\xff\n",
	"gzip":          zipped("\ufeffa\r\nb\r\na\r\n"),
	"gzip in parts": zipped("a\nb\n") + zipped("a\n"),
}

func TestRead(t *testing.T) {
	check := func(name, text string, limit int) {
		t.Helper()
		got, err := Read(iotest.HalfReader(strings.NewReader(text)), limit)
		if err != nil || got.Keys != 2 || !slices.Equal(got.Accesses, []int32{0, 1, 0}) {
			t.Errorf("%s, %d bytes: %v, %v", name, len(text), got, err)
		}
	}
	for name, text := range readable {
		check(name, text, 0)
	}
	check("limit", "a\nb\na\nc\n", 3)
	for _, length := range []int{bufferSize / 2, bufferSize, 2 * bufferSize, 1 << 20} {
		for delta := -3; delta < 3; delta++ {
			long := strings.Repeat("k", length+delta)
			check("long", long+"a\r\n"+long+"b\n"+long+"a", 0)
		}
	}
}

func TestReadRefuses(t *testing.T) {
	whole := zipped("first\nsecond\nthird\n")
	for text, want := range map[string]string{
		"": "no keys", "\ufeff\r\n": "no keys", "\x1f\x8b": "gzip header", whole[:len(whole)-3]: "unexpected EOF",
		"\x28\xb5\x2f\xfdkey": "zstd", "BZh91AY&SYkey": "bzip2",
	} {
		if _, err := Read(strings.NewReader(text), 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %s", text, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, text := range readable {
		f.Add(text)
	}
	f.Add(strings.Repeat("k", bufferSize-1) + "\r\n\r\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := Read(strings.NewReader(text), 10_000); err == nil && int(slices.Max(got.Accesses)) != got.Keys-1 {
			t.Errorf("%d keys in %v", got.Keys, got.Accesses)
		}
		// Behind a first line, any bytes are text.
		text = "first\n" + text
		var want numbering[string]
		for line := range strings.SplitSeq(text, "\n") {
			if key := strings.TrimSuffix(line, "\r"); key != "" {
				want.add(key)
			}
		}
		for _, form := range []string{text, zipped(text)} {
			if got, err := Read(strings.NewReader(form), 0); err != nil || !slices.Equal(got.Accesses, want.Accesses) {
				t.Errorf("got %v, %v; want %v", got.Accesses, err, want.Accesses)
			}
		}
	})
}

// mostHits tries every choice of what to hold, for a few keys.
func mostHits(t Trace, size int) int {
	best := slices.Repeat([]int{-len(t.Accesses)}, 1<<t.Keys) // by the set of keys held
	best[0] = 0
	for _, key := range t.Accesses {
		next := slices.Repeat([]int{-len(t.Accesses)}, len(best))
		for held, hits := range best {
			for kept := range next {
				if kept&^(held|1<<key) == 0 && bits.OnesCount(uint(kept)) <= size {
					next[kept] = max(next[kept], hits+held>>key&1)
				}
			}
		}
		best = next
	}
	return slices.Max(best)
}

func TestPoliciesAgainstModels(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		var n numbering[int]
		for range 1 + random.IntN(600) {
			n.add(random.IntN(1 + random.IntN(5)))
		}
		size, hits := random.IntN(6), 0
		var recent []int32
		for _, key := range n.Accesses {
			if i := slices.Index(recent, key); i >= 0 {
				hits++
				recent = slices.Delete(recent, i, i+1)
			}
			recent = slices.Insert(recent, 0, key)
			recent = recent[:min(len(recent), size)]
		}
		if got := n.LRU(size); got != hits {
			t.Fatalf("LRU(%d) = %d, want %d, on %v", size, got, hits, n.Accesses)
		}
		if got, want := n.Optimum(size), mostHits(n.Trace, size); got != want {
			t.Fatalf("Optimum(%d) = %d, want %d, on %v", size, got, want, n.Accesses)
		}
	}
}

func TestSyntheticFollowsItsSeed(t *testing.T) {
	for _, pattern := range Patterns {
		generate := func(keys int, seed uint64) []int32 {
			got, err := Synthetic(pattern, 1000, keys, seed)
			if err != nil || len(got.Accesses) != 1000 {
				t.Fatalf("%s: %d accesses, %v", pattern, len(got.Accesses), err)
			}
			return got.Accesses
		}
		generate(1, 1)
		if !slices.Equal(generate(100, 1), generate(100, 1)) || slices.Equal(generate(100, 1), generate(100, 2)) != (pattern == "loop") {
			t.Errorf("%s does not follow its seed", pattern)
		}
	}
}
