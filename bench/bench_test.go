package main

import (
	"sync"
	"testing"
)

// BenchmarkThroughput runs the five rows one cache at a time, for profiling:
//
//	go test -bench 'Throughput/reads/^larder$' -cpuprofile cpu.prof
//
// To compare caches run the program, which interleaves them.
func BenchmarkThroughput(b *testing.B) {
	for _, row := range throughputRows {
		b.Run(row.name, func(b *testing.B) {
			sc := newScenario[string](row, baseEntries)
			for _, l := range sc.libraries(true) {
				b.Run(l.name, func(b *testing.B) { benchmarkScenario(b, sc, l) })
			}
		})
	}
}

func benchmarkScenario(b *testing.B, sc scenario[string], l library[string, string]) {
	c, err := l.open(sc.shape)
	if err != nil {
		b.Fatal(err)
	}
	sc.prepare(c)
	b.ReportAllocs()
	b.ResetTimer()
	var wg sync.WaitGroup
	for _, sequence := range sc.sequences {
		wg.Go(func() {
			for left := (b.N + workers - 1) / workers; left > 0; left -= len(sequence) {
				play(c, sc.mix, sequence[:min(left, len(sequence))], text)
			}
		})
	}
	wg.Wait()
	b.StopTimer()
	if err := c.close(); err != nil {
		b.Fatal(err)
	}
}
