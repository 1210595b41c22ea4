// Bench measures Larder, always through manager.Cache, beside other Go caches.
// Each figure is the median of rounds in which the caches take turns.
//
//	go run . [flags] [suite...]
//
// With no suite it runs those that have targets. "all" runs every suite with
// every peer. "go run . -h" lists the suites and the flags.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime/pprof"
	"slices"
	"time"
)

type suite struct {
	name, about string
	hasTargets  bool
	run         func(*session) error
}

// suites run in this order. The first needs a heap that nothing has used.
var suites = []suite{
	{"gc", "garbage-collection work against bare bigcache", true, gcSuite},
	{"throughput", "reads, writes and misses on two goroutines", true, throughputSuite},
	{"service", "loaders, writers, processors, policies and listeners", true, serviceSuite},
	{"settings", "a hit, a miss that loads and a put, under each setting in turn", false, settingsSuite},
	{"heap", "heap per entry, and allocations on a hit", true, heapSuite},
	{"adapters", "a hit through Larder against bare ristretto and bigcache", true, adapterSuite},
	{"hitratio", "hit ratios on the traces in the -traces directory", true, hitRatioSuite},
	{"redis", "Redis against bare rueidis, and a near tier; starts its own server", true, redisSuite},
	{"tags", "what tags and the bus cost, and memory after 10 million tags", true, tagsSuite},
	{"disk", "the disk provider against bbolt, its reopening and its heap", true, diskSuite},
	{"journal", "64 writers against one, on a cache with a journal", true, journalSuite},
	{"snapshot", "saving and restoring a cache, against otter", true, snapshotSuite},
	{"advice", "the error of size advice, and its cost; also on the traces in -traces", true, adviceSuite},
	{"budget", "a memory budget against fixed splits, and the heap that it comes to", true, budgetSuite},
	{"latency", "p99.9 during table growth and mass expiry", false, latencySuite},
	{"scaling", "the cost of an operation from 10,000 to 10M entries", false, scalingSuite},
}

// settings are what the flags set.
type settings struct {
	rounds       int
	roundTime    time.Duration
	scale        float64
	peers        bool
	rows, caches *regexp.Regexp
	traces       string

	asJSON, strict     bool
	charts, cpuProfile string
}

func main() {
	if err := run(os.Args[1:], os.Stdout, os.Stderr); err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(args []string, stdout, stderr io.Writer) (err error) {
	set, chosen, err := parse(args, stderr)
	if err != nil {
		return err
	}
	if set.cpuProfile != "" {
		file, createErr := os.Create(set.cpuProfile)
		if createErr != nil {
			return createErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	s := &session{settings: set, out: stdout, log: stderr, report: newReport(set)}
	if set.asJSON {
		s.out = io.Discard
	}
	s.report.writeHeading(s.out)
	for _, suite := range chosen {
		s.suite = suite.name
		if err := suite.run(s); err != nil {
			return fmt.Errorf("%s: %w", suite.name, err)
		}
	}
	if len(s.report.Tables) == 0 {
		return errors.New("nothing was measured; check -row, -cache and -traces")
	}
	missed := s.report.writeVerdicts(s.out)
	if set.asJSON {
		if err := s.report.writeJSON(stdout); err != nil {
			return err
		}
	}
	if set.charts != "" {
		if err := s.report.writeCharts(set.charts); err != nil {
			return err
		}
	}
	if set.strict && missed > 0 {
		return fmt.Errorf("targets missed: %d", missed)
	}
	return nil
}

func parse(args []string, stderr io.Writer) (set settings, chosen []suite, err error) {
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	pattern := func(name, usage string, re **regexp.Regexp) {
		*re = regexp.MustCompile("")
		flags.Func(name, usage, func(text string) (err error) {
			*re, err = regexp.Compile(text)
			return err
		})
	}
	flags.IntVar(&set.rounds, "rounds", 7, "rounds for each figure; those that fill a large cache take at most 3")
	flags.DurationVar(&set.roundTime, "time", 400*time.Millisecond, "how long one cache runs in one round")
	flags.Float64Var(&set.scale, "scale", 1, "multiplies every number of entries; targets are judged only at 1")
	flags.BoolVar(&set.peers, "peers", false, "add integer keys, and every peer rather than otter alone")
	pattern("row", "measure only the tables whose name, such as throughput/string/reads, matches this `regexp`", &set.rows)
	pattern("cache", "measure only the caches whose name matches this `regexp`", &set.caches)
	flags.StringVar(&set.traces, "traces", "", "the `directory` of traces for the hitratio suite")
	flags.BoolVar(&set.asJSON, "json", false, "print JSON, with every round, instead of Markdown")
	flags.BoolVar(&set.strict, "strict", false, "exit with status 1 if a target is missed")
	flags.StringVar(&set.charts, "charts", "", "write SVG charts to this `directory`")
	flags.StringVar(&set.cpuProfile, "cpuprofile", "", "write a CPU profile to this `file`; timed work has the labels row and cache")
	flags.Usage = func() {
		fmt.Fprint(stderr, "Usage: go run . [flags] [suite...]\n\nSuites (* runs by default; \"all\" is every suite, with -peers):\n")
		for _, s := range suites {
			mark := " "
			if s.hasTargets {
				mark = "*"
			}
			fmt.Fprintf(stderr, "%s %-11s %s\n", mark, s.name, s.about)
		}
		fmt.Fprint(stderr, "\nFlags:\n")
		flags.PrintDefaults()
	}

	var names []string
	for { // Flags may follow the suites too.
		if err := flags.Parse(args); err != nil {
			return set, nil, err
		}
		if flags.NArg() == 0 {
			break
		}
		names, args = append(names, flags.Arg(0)), flags.Args()[1:]
	}
	if set.rounds < 1 || set.roundTime <= 0 || !(set.scale > 0 && set.scale <= 10) {
		return set, nil, errors.New("-rounds and -time must be positive, and -scale above 0 and at most 10")
	}
	for _, name := range names {
		if name != "all" && !slices.ContainsFunc(suites, func(s suite) bool { return s.name == name }) {
			return set, nil, fmt.Errorf("no suite is named %q; -h lists them", name)
		}
	}
	all := slices.Contains(names, "all")
	set.peers = set.peers || all
	for _, s := range suites {
		if all || slices.Contains(names, s.name) || len(names) == 0 && s.hasTargets {
			chosen = append(chosen, s)
		}
	}
	return set, chosen, nil
}
