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
	c := &collector{reader: measure.NewReader(m.Status), loadDuration: describe(measure.LoadDuration)}
	for _, metric := range measure.Metrics {
		if metric.Prometheus != "" {
			c.ofCaches = append(c.ofCaches, scalar[*manager.Status]{describe(metric), kindOf(metric), metric.Value})
		}
	}
	for _, metric := range measure.TierMetrics {
		desc := describe(metric.Metric, measure.LabelTier, measure.LabelTierProvider)
		c.ofTiers = append(c.ofTiers, scalar[measure.Tier]{desc, kindOf(metric.Metric), metric.Of})
	}
	return c
}

type collector struct {
	reader       *measure.Reader
	ofCaches     []scalar[*manager.Status]
	ofTiers      []scalar[measure.Tier]
	loadDuration *prom.Desc
}

type scalar[T any] struct {
	desc  *prom.Desc
	kind  prom.ValueType
	value func(T) (float64, bool)
}

func kindOf(m measure.Metric) prom.ValueType {
	if m.Counter {
		return prom.CounterValue
	}
	return prom.GaugeValue
}

func describe(m measure.Metric, labels ...string) *prom.Desc {
	return prom.NewDesc(m.Prometheus, m.Help, append([]string{measure.LabelCache, measure.LabelProvider}, labels...), nil)
}

func (c *collector) Describe(ch chan<- *prom.Desc) {
	for _, s := range c.ofCaches {
		ch <- s.desc
	}
	for _, s := range c.ofTiers {
		ch <- s.desc
	}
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
		for _, metric := range c.ofCaches {
			if v, ok := metric.value(&s); ok {
				send(prom.NewConstMetric(metric.desc, metric.kind, v, s.Name, s.Provider))
			}
		}
		for position, tier := range measure.TiersOf(&s) {
			for _, metric := range c.ofTiers {
				if v, ok := metric.value(tier); ok {
					send(prom.NewConstMetric(metric.desc, metric.kind, v, s.Name, s.Provider, strconv.Itoa(position), tier.Provider))
				}
			}
		}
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
