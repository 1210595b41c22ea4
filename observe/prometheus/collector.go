package prometheus

import (
	"context"
	"fmt"
	"strconv"

	prom "github.com/prometheus/client_golang/prometheus"

	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/observe/internal/measure"
)

// NewCollector returns a collector for every cache of m. To register those of
// several managers, tell them apart with [prom.WrapRegistererWith].
//
// If m is nil, registering the collector fails.
func NewCollector(m *manager.Manager) prom.Collector {
	if m == nil {
		return invalid{prom.NewInvalidDesc(fmt.Errorf("cache metrics: %w: the manager is nil", manager.ErrInvalid))}
	}
	c := &collector{
		reader:       measure.NewReader(m.Status),
		tierHits:     describe(measure.TierHits, measure.LabelTier, measure.LabelTierProvider),
		loadDuration: describe(measure.LoadDuration),
	}
	for _, metric := range measure.Metrics {
		if metric.Prometheus == "" {
			continue
		}
		kind := prom.GaugeValue
		if metric.Counter {
			kind = prom.CounterValue
		}
		c.scalars = append(c.scalars, scalar{describe(metric), kind, metric.Value})
	}
	return c
}

type collector struct {
	reader                 *measure.Reader
	scalars                []scalar
	tierHits, loadDuration *prom.Desc
}

type scalar struct {
	desc  *prom.Desc
	kind  prom.ValueType
	value func(*manager.Status) (float64, bool)
}

func describe(m measure.Metric, labels ...string) *prom.Desc {
	return prom.NewDesc(m.Prometheus, m.Help, append([]string{measure.LabelCache, measure.LabelProvider}, labels...), nil)
}

func (c *collector) Describe(ch chan<- *prom.Desc) {
	for _, s := range c.scalars {
		ch <- s.desc
	}
	ch <- c.tierHits
	ch <- c.loadDuration
}

func (c *collector) Collect(ch chan<- prom.Metric) {
	send := func(m prom.Metric, err error) {
		if err != nil {
			m = prom.NewInvalidMetric(prom.NewInvalidDesc(err), err)
		}
		ch <- m
	}
	for _, s := range c.reader.Read(context.Background()) {
		for _, metric := range c.scalars {
			if v, ok := metric.value(&s); ok {
				send(prom.NewConstMetric(metric.desc, metric.kind, v, s.Name, s.Provider))
			}
		}
		measure.EachTier(&s, func(tier int, provider string, hits uint64) {
			send(prom.NewConstMetric(c.tierHits, prom.CounterValue, float64(hits), s.Name, s.Provider, strconv.Itoa(tier), provider))
		})
		// The histogram is as many series as all the rest, so a cache that
		// never loads does not have it.
		if calls := measure.Sum(s.Stats.LoadLatency.Counts); calls > 0 && measure.Counts(&s) {
			send(prom.NewConstHistogram(c.loadDuration, calls, s.Stats.LoadTime.Seconds(), buckets(s.Stats.LoadLatency), s.Name, s.Provider))
		}
	}
}

// buckets returns the cumulative count at each bound, in seconds.
func buckets(h manager.Histogram) map[float64]uint64 {
	cumulative := make(map[float64]uint64, len(h.Bounds))
	var sum uint64
	for i, bound := range h.Bounds {
		sum += h.Counts[i]
		cumulative[bound.Seconds()] = sum
	}
	return cumulative
}

// invalid is a collector that no registry accepts.
type invalid struct{ desc *prom.Desc }

func (c invalid) Describe(ch chan<- *prom.Desc) { ch <- c.desc }
func (invalid) Collect(chan<- prom.Metric)      {}
