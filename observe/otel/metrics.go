package otel

import (
	"context"
	"errors"
	"fmt"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/observe/internal/measure"
)

// RegisterMetrics exports the statistics, sizes and limits of every cache of m,
// until the registration is unregistered. They are read at each collection, so
// they add nothing to a cache's operations, and follow the caches as they come,
// go and change. A counter never falls, and starts anew with another provider.
//
// For the histogram of load times, see [NewTracer].
func RegisterMetrics(m *manager.Manager, opts *Options) (metric.Registration, error) {
	if m == nil {
		return nil, fmt.Errorf("cache metrics: %w: the manager is nil", manager.ErrInvalid)
	}
	o := &observer{opts: opts.resolve(), reader: measure.NewReader(m.Status)}
	meter := o.opts.MeterProvider.Meter(scope)

	var all []metric.Observable
	var errs []error
	create := func(m measure.Metric) (instrument metric.Float64Observable) {
		var err error
		if unit, help := metric.WithUnit(m.Unit), metric.WithDescription(m.Help); m.Counter {
			instrument, err = meter.Float64ObservableCounter(m.OTel, unit, help)
		} else {
			instrument, err = meter.Float64ObservableGauge(m.OTel, unit, help)
		}
		all, errs = append(all, instrument), append(errs, err)
		return instrument
	}
	for _, m := range measure.Metrics {
		o.scalars = append(o.scalars, create(m))
	}
	for _, m := range measure.TierMetrics {
		o.ofTiers = append(o.ofTiers, create(m.Metric))
	}
	if err := errors.Join(errs...); err != nil {
		return nil, fmt.Errorf("cache metrics: %w", err)
	}

	registration, err := meter.RegisterCallback(o.observe, all...)
	if err != nil {
		return nil, fmt.Errorf("cache metrics: %w", err)
	}
	return registration, nil
}

type observer struct {
	opts    Options
	reader  *measure.Reader
	scalars []metric.Float64Observable // one for each of measure.Metrics
	ofTiers []metric.Float64Observable // the same for measure.TierMetrics
}

func (o *observer) observe(ctx context.Context, to metric.Observer) error {
	for _, s := range o.reader.Read(ctx) {
		labels := []metric.ObserveOption{metric.WithAttributes(o.opts.attributes(s.Name, s.Provider)...)}
		for i, m := range measure.Metrics {
			if v, ok := m.Value(&s); ok {
				to.ObserveFloat64(o.scalars[i], v, labels...)
			}
		}
		for position, tier := range measure.TiersOf(&s) {
			labels := metric.WithAttributes(o.opts.attributes(s.Name, s.Provider,
				attribute.Int(measure.LabelTier, position), attribute.String(measure.LabelTierProvider, tier.Provider))...)
			for i, m := range measure.TierMetrics {
				if v, ok := m.Of(tier); ok {
					to.ObserveFloat64(o.ofTiers[i], v, labels)
				}
			}
		}
	}
	return nil
}
