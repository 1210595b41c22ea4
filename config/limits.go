package config

import "reflect"

// Inheritance, aliases and variables each repeat a part of a file, so the file's
// size does not bound the memory that it asks for. These do.
const (
	longestSection = 50_000
	longestList    = 256
	mostTiers      = 16 // also in the validate tag of Cache.Tiers

	mostFromVariables = 16 << 20 // bytes, in a whole file

	// These count values, as [sizeOf] does. Templates have less room, since the
	// origins of all their values are in memory at once.
	largestEntry    = 200_000
	mostInSection   = 5_000_000
	mostInTemplates = 300_000
)

func (f *field) mostItems() int {
	if f.elem.typ == reflect.TypeFor[Tier]() {
		return mostTiers
	}
	return longestList
}

// A budget counts the values in the entries of one section.
type budget struct {
	section     string
	limit, used int
	exceeded    bool
}

// admits reports whether there is room for an entry of that size. The first
// entry without room is a mistake, and none is admitted after it.
func (b *budget) admits(s scope, size int) bool {
	b.used += size
	switch at := s.origins[""].position; {
	case b.exceeded:
	case size > largestEntry:
		s.add(at, s.prefix, "has more than the limit of %d values, where long text counts as several", largestEntry)
	case b.used > b.limit:
		s.add(at, b.section, "with all that they inherit, these have more than the limit of %d values; shorten the lists and names that they share", b.limit)
	default:
		return true
	}
	b.exceeded = true
	return false
}

// sizeOf counts the keys and items that are set in v, and one more for each 32 bytes of text.
func sizeOf(sh *shape, v reflect.Value, origins map[string]origin) int {
	return len(origins) + textBytes(sh, v)/32
}

func (l layer) size() int { return sizeOf(cacheShape, reflect.ValueOf(l.cache), l.origins) }

func textBytes(sh *shape, v reflect.Value) (n int) {
	if v = reflect.Indirect(v); !v.IsValid() {
		return 0
	}
	switch sh.kind {
	case kindString:
		return v.Len()
	case kindList, kindMap:
		for _, item := range v.Seq2() {
			n += textBytes(sh.elem, item)
		}
	case kindSection:
		for _, f := range sh.fields {
			n += textBytes(f.shape, v.FieldByIndex(f.index))
		}
	}
	return n
}
