package recent_test

import (
	"math/rand/v2"
	"testing"

	"github.com/larder-cache/larder/internal/recent"
)

func TestALogIsExactWhileItReachesBack(t *testing.T) {
	const keep, hashes = 8, 40
	log, random := recent.Log{Keep: keep}, rand.New(rand.NewPCG(1, 1))
	var noted []uint64
	for range 300 {
		noted = append(noted, random.Uint64N(hashes))
		log.Note(noted[len(noted)-1])

		since := map[uint64]bool{}
		for mark := len(noted); mark > 0; mark-- {
			for hash := range uint64(hashes) {
				got := log.Since(recent.Mark(mark), hash)
				if since[hash] && !got || len(since) <= keep && got != since[hash] || len(since) > 2*keep && !got {
					t.Fatalf("with %d hashes noted since the mark, Since of one that is there (%t) = %t", len(since), since[hash], got)
				}
			}
			since[noted[mark-1]] = true
		}
	}
}

func TestAForgottenLogDoubtsEveryEarlierMark(t *testing.T) {
	log := recent.Log{Keep: 8}
	before := log.Now()
	log.Note(1)
	if log.ForgetIf(func() bool { return false }); log.Since(before, 2) {
		t.Error("a log that is needed was forgotten")
	}
	if log.ForgetIf(func() bool { return true }); !log.Since(before, 2) || log.Since(log.Now(), 1) {
		t.Error("a forgotten log must doubt earlier marks, and no later one")
	}
}
