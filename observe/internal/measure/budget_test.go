package measure

import (
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
)

func TestAShareOfTheBudget(t *testing.T) {
	auto := manager.Status{Bound: true, Definition: config.Cache{MaxBytes: config.Auto}, Weight: 100, Limit: 200, Share: 400, Budget: 1600}
	fixed := manager.Status{Bound: true, Definition: config.Cache{MaxEntries: 5}}
	want := map[string]float64{
		"larder_cache_budget_share_bytes": 400, "larder_cache_budget_share_ratio": 0.25,
		"larder_cache_max_size_bytes": 200, "larder_cache_size_bytes": 100,
	}
	for _, m := range Metrics {
		if wanted, ok := want[m.Prometheus]; ok {
			got, has := m.Value(&auto)
			if _, stray := m.Value(&fixed); got != wanted || !has || stray {
				t.Errorf("%s is %v (%v), and a cache with a fixed limit has it: %v", m.Prometheus, got, has, stray)
			}
			delete(want, m.Prometheus)
		}
	}
	if len(want) > 0 {
		t.Errorf("there are no metrics %v", want)
	}
}
