package status

import (
	"cmp"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/manager"
	"github.com/larder-cache/larder/observe/internal/measure"
)

// A report is the JSON document. Its fields are chosen one by one, so that
// nothing added to the manager's types is served by accident.
type report struct {
	Title           string        `json:"title"`
	Time            time.Time     `json:"time"`
	IntervalSeconds float64       `json:"intervalSeconds"`
	SampleTimes     []int64       `json:"sampleTimes"` // Unix milliseconds
	Caches          []cacheReport `json:"caches"`
}

type cacheReport struct {
	Name             string           `json:"name"`
	Provider         string           `json:"provider"`
	InUse            bool             `json:"inUse"`
	KeyType          string           `json:"keyType,omitempty"`
	ValueType        string           `json:"valueType,omitempty"`
	Loader           *componentReport `json:"loader,omitempty"`
	Writer           *componentReport `json:"writer,omitempty"`
	Settings         []setting        `json:"settings"`
	Entries          *int64           `json:"entries"`
	Fill             fillReport       `json:"fill"`
	Tiers            []tierFillReport `json:"tiers,omitempty"`
	Budget           *budgetReport    `json:"budget,omitempty"`
	Advice           *adviceReport    `json:"sizeAdvice,omitempty"`
	QueuedWrites     int              `json:"queuedWrites"`
	QueuedEvents     int              `json:"queuedEvents"`
	PendingRemovals  int              `json:"pendingRemovals"`
	Remembered       int              `json:"remembered"`
	RememberedWeight int64            `json:"rememberedWeight"`
	Bus              *busReport       `json:"bus,omitempty"`
	Journal          *journalReport   `json:"journal,omitempty"`
	Stats            *statsReport     `json:"stats"`
	History          *historyReport   `json:"history"`
}

type setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

type fillReport struct {
	Unit  string `json:"unit"`
	Used  *int64 `json:"used"`
	Limit *int64 `json:"limit"`
}

type tierFillReport struct {
	Provider string     `json:"provider"`
	Entries  *int64     `json:"entries"`
	Fill     fillReport `json:"fill"`
}

// A componentReport is of a loader or a writer. One that was given in code has no name.
type componentReport struct {
	Name string           `json:"name,omitempty"`
	Mode config.WriteMode `json:"mode,omitempty"`
}

type busReport struct {
	Live   bool `json:"live"`
	Peers  int  `json:"peers"`
	Queued int  `json:"queued"`
}

type journalReport struct {
	Broken bool  `json:"broken"`
	Bytes  int64 `json:"bytes"`
}

type statsReport struct {
	Hits             uint64  `json:"hits"`
	Misses           uint64  `json:"misses"`
	HitRatio         float64 `json:"hitRatio"`
	Puts             uint64  `json:"puts"`
	Removals         uint64  `json:"removals"`
	Evictions        uint64  `json:"evictions"`
	Expirations      uint64  `json:"expirations"`
	Invalidations    uint64  `json:"invalidations"`
	TagInvalidations uint64  `json:"tagInvalidations"`
	BusReceived      uint64  `json:"busReceived"`
	BusResets        uint64  `json:"busResets"`
	JournalFailures  uint64  `json:"journalFailures"`
	JournalSetAside  uint64  `json:"journalSetAside"`
	Loads            uint64  `json:"loads"`
	LoadFailures     uint64  `json:"loadFailures"`
	Refreshes        uint64  `json:"refreshes"`
	StaleHits        uint64  `json:"staleHits"`
	StoreFailures    uint64  `json:"storeFailures"`
	DecodeFailures   uint64  `json:"decodeFailures"`
	DroppedEvents    uint64  `json:"droppedEvents"`
	LoadSeconds      float64 `json:"loadSeconds"`

	LoadLatency *latencyReport `json:"loadLatency,omitempty"`
	Timings     *timingsReport `json:"timings,omitempty"`
	Tiers       []tierReport   `json:"tiers,omitempty"`
}

type latencyReport struct {
	BoundsSeconds []float64 `json:"boundsSeconds"`
	Counts        []uint64  `json:"counts"`
}

type timingsReport struct {
	GetSeconds    float64 `json:"getSeconds"`
	PutSeconds    float64 `json:"putSeconds"`
	RemoveSeconds float64 `json:"removeSeconds"`
}

type tierReport struct {
	Provider string `json:"provider"`
	Hits     uint64 `json:"hits"`
}

type historyReport struct {
	Hits     []uint64 `json:"hits"`
	Misses   []uint64 `json:"misses"`
	Failures []uint64 `json:"failures"`
}

func (h *Handler) report(caches []manager.Status) *report {
	r := &report{
		Title: h.opts.Title, Time: time.Now().UTC(), IntervalSeconds: h.opts.Interval.Seconds(),
		Caches: make([]cacheReport, len(caches)),
	}
	for i := range caches {
		r.Caches[i] = reportCache(&caches[i])
	}
	h.history.copyTo(r)
	return r
}

func reportCache(s *manager.Status) cacheReport {
	c := cacheReport{
		Name: s.Name, Provider: s.Provider, InUse: s.Bound, KeyType: s.KeyType, ValueType: s.ValueType,
		Fill: reportFill(measure.FillOf(s)), Budget: reportBudget(s), Advice: reportAdvice(s),
		QueuedWrites: s.Stats.QueuedWrites, QueuedEvents: s.Stats.QueuedEvents, PendingRemovals: s.Stats.PendingRemovals,
		Remembered: s.Remembered, RememberedWeight: s.RememberedWeight, Bus: (*busReport)(s.Bus), Journal: (*journalReport)(s.Journal),
	}
	for _, item := range s.Definition.Settings() {
		c.Settings = append(c.Settings, setting{item.Key, item.Value})
	}
	for _, t := range measure.TiersOf(s) {
		c.Tiers = append(c.Tiers, tierFillReport{t.Provider, known(int64(t.Len)), reportFill(t.Fill)})
	}
	if s.HasLoader {
		c.Loader = &componentReport{Name: s.Definition.Loader}
	}
	if w := s.Definition.Writer; s.HasWriter {
		c.Writer = &componentReport{w.Name, cmp.Or(w.Mode, config.WriteThrough)}
	}
	if s.Bound {
		c.Entries = known(int64(s.Len))
	}
	if measure.Counts(s) {
		c.Stats = reportStats(s)
	}
	return c
}

func reportFill(f measure.Fill) fillReport { return fillReport{f.Unit, known(f.Used), known(f.Limit)} }

func reportStats(status *manager.Status) *statsReport {
	s := &status.Stats
	r := &statsReport{
		Hits: s.Hits, Misses: s.Misses, HitRatio: s.HitRatio(),
		Puts: s.Puts, Removals: s.Removals, Evictions: s.Evictions, Expirations: s.Expirations,
		Invalidations: s.Invalidations, TagInvalidations: s.TagInvalidations, BusReceived: s.BusReceived, BusResets: s.BusResets,
		JournalFailures: s.JournalFailures, JournalSetAside: s.JournalSetAside,
		Loads: s.Loads, LoadFailures: s.LoadFailures, Refreshes: s.Refreshes, StaleHits: s.StaleHits,
		StoreFailures: s.StoreFailures, DecodeFailures: s.DecodeFailures, DroppedEvents: s.DroppedEvents,
		LoadSeconds: s.LoadTime.Seconds(),
	}
	if measure.Sum(s.LoadLatency.Counts) > 0 {
		r.LoadLatency = &latencyReport{Counts: s.LoadLatency.Counts}
		for _, bound := range s.LoadLatency.Bounds {
			r.LoadLatency.BoundsSeconds = append(r.LoadLatency.BoundsSeconds, bound.Seconds())
		}
	}
	if status.Definition.Timings {
		r.Timings = &timingsReport{s.GetTime.Seconds(), s.PutTime.Seconds(), s.RemoveTime.Seconds()}
	}
	for _, t := range measure.TiersOf(status) {
		if t.Hits != nil {
			r.Tiers = append(r.Tiers, tierReport{t.Provider, *t.Hits})
		}
	}
	return r
}

// known returns nil for a negative n.
func known(n int64) *int64 {
	if n < 0 {
		return nil
	}
	return &n
}
