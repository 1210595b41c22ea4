package tags

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func setOf(names ...string) Set {
	s, err := NewSet(names)
	if err != nil {
		panic(err)
	}
	return s
}

func numbered(n int) (names []string) {
	for i := range n {
		names = append(names, strconv.Itoa(i))
	}
	return names
}

func TestASetIsSortedAndDistinct(t *testing.T) {
	given := []string{"b", "", "aa", "b"}
	if got := setOf(given...); got != "\x00\x00\x00\x02aa\x00\x01b" || given[0] != "b" {
		t.Errorf("the set of %q is %q", given, got)
	}
}

func TestTheLimitsOfASet(t *testing.T) {
	for _, c := range []struct {
		names []string
		want  string
	}{
		{[]string{strings.Repeat("x", MaxBytes)}, ""},
		{[]string{strings.Repeat("x", MaxBytes+1)}, "4097 bytes"},
		{append(numbered(MaxPerEntry), "0"), ""},
		{numbered(MaxPerEntry + 1), "1025 tags"},
	} {
		if _, err := NewSet(c.names); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%d tags gave the error %v, want %q", len(c.names), err, c.want)
		}
	}
}

func FuzzParseSet(f *testing.F) {
	for _, seed := range []string{"", "\x00", "\x00\x02a", string(setOf("a", "", "long"))} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		s, ok := ParseSet(stored)
		if size := lengthSize*s.Len() + len(strings.Join(s.Names(), "")); ok && size != len(stored) {
			t.Errorf("%q is read as %q", stored, s.Names())
		}
	})
}

func TestAnIndexAgreesWithAModel(t *testing.T) {
	var index Index[int]
	random, names := rand.New(rand.NewPCG(1, 1)), numbered(6)
	members := map[int]*Member[int]{}
	var reset []*Member[int]
	for step := range 3000 {
		entry := random.IntN(12)
		index.Remove(members[entry])
		index.Remove(members[entry])
		members[entry] = index.Add(entry, setOf([]string{names[random.IntN(6)], names[random.IntN(6)]}[random.IntN(3):]...))
		switch step % 100 {
		case 0:
			index.Reset()
			for entry, m := range members {
				reset = append(reset, m)
				delete(members, entry)
			}
		case 50: // as a late report of an eviction does
			for _, m := range reset {
				index.Remove(m)
			}
		}

		for _, name := range names {
			var want []int
			for entry := range 12 {
				if m := members[entry]; m != nil && slices.Contains(m.Tags.Names(), name) {
					want = append(want, entry)
				}
			}
			got := index.Find([]string{name}, 100)
			if slices.Sort(got); !slices.Equal(got, want) || len(index.Find([]string{name}, 2)) != min(len(want), 2) {
				t.Fatalf("step %d: the tag %s has %v, want %v", step, name, got, want)
			}
		}
	}

	for _, m := range members {
		index.Remove(m)
	}
	for i := range index.shards {
		if rings := index.shards[i].rings; rings != nil {
			t.Errorf("an empty index keeps %v", rings)
		}
	}
}
