package config

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/internal/memlimit"
	"github.com/larder-cache/larder/internal/units"
	"github.com/larder-cache/larder/spi"
)

const budgetKey = "memoryBudget"

// A Budget is an amount of memory. At most one of its fields is set, and the zero value is none.
type Budget struct {
	Bytes int64

	// Percent is of GOMEMLIMIT if that is set, and else of the container's limit. The manager
	// looks those up when it opens, and at each reload.
	Percent float64
}

// String returns b as a file writes it, such as 512MiB or 40%.
func (b Budget) String() string {
	if b.Percent != 0 {
		return strconv.FormatFloat(b.Percent, 'f', -1, 64) + "%"
	}
	return units.FormatSize(b.Bytes)
}

// MarshalText implements [encoding.TextMarshaler].
func (b Budget) MarshalText() ([]byte, error) { return []byte(b.String()), nil }

// UnmarshalText reads a size or a percentage.
func (b *Budget) UnmarshalText(text []byte) (err error) {
	*b = Budget{}
	if number, isShare := strings.CutSuffix(strings.TrimSpace(string(text)), "%"); isShare {
		b.Percent, err = units.ParseFloat(strings.TrimSpace(number))
	} else {
		b.Bytes, err = units.ParseSize(string(text))
	}
	switch {
	case err != nil:
		return errors.New("write a size such as 512MiB, or a percentage such as 40%")
	case *b == Budget{}:
		return errors.New("it must be more than zero")
	}
	return nil
}

// leastBudget catches a size that has lost its unit, or a percentage its sign.
const leastBudget = 1 << 10

func checkBudget(s scope, b Budget) {
	switch {
	case b.Bytes != 0 && b.Percent != 0:
		s.fail(budgetKey, "has both Bytes and Percent; set one")
	case b.Bytes != 0 && b.Bytes < leastBudget:
		s.fail(budgetKey, "must be at least 1KiB; write a size such as 512MiB, or a percentage such as 40%%")
	case b.Percent < 0 || b.Percent > 100 || math.IsNaN(b.Percent):
		s.fail(budgetKey, "must be more than 0%%, and at most 100%%")
	case b.Percent > 0 && memlimit.Bytes() == 0: // the file may be meant for another machine
		s.warn(budgetKey, "is a percentage, and this process has neither GOMEMLIMIT nor a container's limit, "+
			"so a manager here refuses it; set GOMEMLIMIT, or write a size")
	}
}

// checkAuto checks a store whose limit, at key, is Auto.
func checkAuto(s scope, key, provider string, traits spi.Traits, budgeted bool) {
	switch {
	case traits.Kind == spi.KindShared || traits.Persistent:
		s.fail(key, "cannot be auto on %s, which does not keep its entries in this process's memory; "+
			"a native tier in front of it can", quote(provider))
	case traits.Unbounded || traits.FixedLimit:
		s.fail(key, "cannot be auto on %s, which cannot change its limit while it is in use; native can", quote(provider))
	case !budgeted:
		s.fail(key, "is auto, which needs a memoryBudget at the top level")
	}
}

func checkAdvice(s scope, c *Cache, tiers []Tier) {
	limited := func(t Tier) bool { return max(t.MaxEntries, t.MaxBytes, t.MaxWeight) > 0 || t.MaxBytes == Auto }
	if c.SizeAdvice && !slices.ContainsFunc(tiers, limited) {
		s.warn("sizeAdvice", "has no effect on a cache that has no limit, or is turned off")
	}
}
