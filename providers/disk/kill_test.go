package disk

import (
	"bufio"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/record"
	"github.com/larder-cache/larder/manager"
)

const (
	childWriters = 3
	childKeys    = 20     // for each writer
	childSteps   = 20_000 // for each writer, in case the parent has gone
)

func TestMain(m *testing.M) {
	if dir := os.Getenv("LARDERTEST_DISK_DIR"); dir != "" {
		round, err := strconv.Atoi(os.Getenv("LARDERTEST_DISK_ROUND"))
		if err == nil {
			err = writeUntilKilled(dir, round)
		}
		log.Fatal("the child was not killed: ", err)
	}
	os.Exit(m.Run())
}

func openShared(dir string) (*manager.Cache[string, string], error) {
	p, err := New(Options{Directory: dir})
	if err != nil {
		return nil, err
	}
	return manager.NewCache[string, string](config.Cache{Provider: "ssd"}, nil, manager.WithProvider("ssd", p))
}

// childStep returns what a writer does at a step: the empty value is a removal.
func childStep(round, writer, step int) (k, v string) {
	random := rand.New(rand.NewPCG(uint64(round), uint64(step*childWriters+writer)))
	k = key(writer*childKeys + random.IntN(1+random.IntN(childKeys)))
	size := []int{0, 10, 1000, 1000, 20_000, 20_000, 2 * bufferSize}[random.IntN(7)]
	if size == 0 {
		return k, ""
	}
	return k, fmt.Sprint(round, ":", value(step, size))
}

// writeUntilKilled prints a writer's number each time that one of its steps has returned.
func writeUntilKilled(dir string, round int) error {
	cache, err := openShared(dir)
	if err != nil {
		return err
	}
	var wg sync.WaitGroup
	for writer := range childWriters {
		wg.Go(func() {
			for step := range childSteps {
				var err error
				if k, v := childStep(round, writer, step); v == "" {
					_, err = cache.Remove(ctx, k)
				} else {
					err = cache.Put(ctx, k, v)
				}
				if err != nil {
					log.Fatal(err)
				}
				fmt.Print(writer)
			}
		})
	}
	wg.Wait()
	return nil
}

// killChild runs a child until it has acknowledged so many steps, and for a delay more. It
// returns the count for each writer.
func killChild(t *testing.T, dir string, round, steps int, delay time.Duration) (done [childWriters]int) {
	child := exec.Command(os.Args[0])
	child.Env = append(os.Environ(), "LARDERTEST_DISK_DIR="+dir, "LARDERTEST_DISK_ROUND="+strconv.Itoa(round))
	var complaints strings.Builder
	child.Stderr = &complaints
	pipe, err := child.StdoutPipe()
	if err == nil {
		err = child.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	out := bufio.NewReader(pipe)
	read := func() bool {
		b, err := out.ReadByte()
		if err == nil {
			done[b-'0']++
		}
		return err == nil
	}
	for i := 0; i < steps && read(); i++ {
		if i == 0 {
			if _, err := openShared(dir); !errors.Is(err, record.ErrLocked) {
				t.Errorf("a second process got %v", err)
			}
		}
	}
	time.Sleep(delay)
	if err := child.Process.Kill(); err != nil {
		t.Error(err)
	}
	for more := true; more; {
		more = read()
	}
	if err := child.Wait(); err == nil || complaints.Len() > 0 {
		t.Fatalf("the child ended with %v: %s", err, &complaints)
	}
	return done
}

func TestKilledProcess(t *testing.T) {
	if bootID() == "" {
		t.Skip("this system cannot tell a kill from a power cut")
	}
	rounds, seed := 8, uint64(1)
	if *soak {
		rounds, seed = 300, rand.Uint64()
	}
	t.Log("seed", seed)
	dir, random := t.TempDir(), rand.New(rand.NewPCG(seed, 2))

	// A key can have its last acknowledged value, or that of a later step which a kill has cut short.
	allowed := map[string][]string{}
	for k := range childWriters * childKeys {
		allowed[key(k)] = []string{""}
	}
	for round := range rounds {
		steps, delay := 1+random.IntN(400), time.Duration(random.IntN(1000))*time.Microsecond
		if round%4 == 1 { // This one may still be recovering from the last.
			steps, delay = 0, 40*delay
		}
		for writer, done := range killChild(t, dir, round, steps, delay) {
			for step := range done {
				k, v := childStep(round, writer, step)
				allowed[k] = []string{v}
			}
			k, v := childStep(round, writer, done)
			allowed[k] = append(allowed[k], v)
		}
		if round%4 == 0 {
			continue
		}

		cache, err := openShared(dir)
		if err != nil {
			t.Fatal(err)
		}
		for k, values := range allowed {
			got, _, err := cache.Get(ctx, k)
			if err != nil || !slices.Contains(values, got) {
				t.Fatalf("after kill %d, %s has %.20q, want one of %.20q: %v", round, k, got, values, err)
			}
			allowed[k] = []string{got}
		}
		if err := cache.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
