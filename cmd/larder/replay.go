package main

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/replay"
	"github.com/larder-cache/larder/internal/trace"
	"github.com/larder-cache/larder/internal/units"
)

const syntheticAccesses = 500_000

// replayFlags holds the flags of replay.
type replayFlags struct {
	options        replay.Options
	sizes          []string
	entrySize      string
	pattern        string
	accesses, keys int
	seed           uint64
	asJSON, asSVG  bool
}

func newReplayCommand() *cobra.Command {
	var f replayFlags
	cmd := &cobra.Command{
		Use:   "replay FILE [TRACE]",
		Short: "Show the hit ratio of a file's caches on a trace, by provider and size",
		Long: `Replay gets each key of a trace from the caches of a configuration file, and
puts it on a miss. It does so with each provider at several sizes, and shows the
hit ratios beside those of LRU and of the best possible policy.

A TRACE has one key a line, and may be gzipped. Without one, a synthetic trace
is used. Either FILE or TRACE can be -, for standard input.

Replay connects to nothing. It skips a shared store such as Redis, and replays
the tiers in front of it. It needs no loader, writer or other named component.
A trace has no times and no sizes, so nothing expires unless --rate is given,
and a limit in bytes is turned into entries by --entry-size.`,
		Example: `  larder replay caches.yaml keys.txt.gz
  larder replay caches.yaml keys.txt.gz --cache users --sizes 1000,5000,2x --svg > users.svg
  cut -d' ' -f7 access.log | larder replay caches.yaml - --rate 200
  larder replay caches.yaml --synthetic scan --json`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 1 || len(args) > 2 {
				return errors.New("replay takes a file and a trace, as in: larder replay caches.yaml keys.txt")
			}
			return nil
		},
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&f.options.Caches, "cache", nil, "replay the cache with this `name`; repeat it for more (default all)")
	flags.StringSliceVar(&f.options.Providers, "providers", nil, "a `list` of providers (default the cache's own, and all in this process)")
	flags.StringSliceVar(&f.sizes, "sizes", nil, "a `list` such as 5000,64MiB,2x,5%: entries, bytes, times the cache's limit,\nshare of the trace's keys (default 0.25x to 4x)")
	flags.StringVar(&f.entrySize, "entry-size", "1KiB", "the `bytes` that an entry counts for")
	flags.Float64Var(&f.options.Rate, "rate", 0, "accesses a second, which lets entries expire")
	flags.IntVar(&f.accesses, "accesses", 0, fmt.Sprintf("stop after this many accesses (default all, or %d if synthetic)", syntheticAccesses))
	flags.StringVar(&f.pattern, "synthetic", trace.Patterns[0], "the `pattern` of the synthetic trace: "+strings.Join(trace.Patterns, ", "))
	flags.IntVar(&f.keys, "keys", 100_000, "how many keys the synthetic pattern draws on")
	flags.Uint64Var(&f.seed, "seed", 1, "the seed of the synthetic trace")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	flags.BoolVar(&f.asSVG, "svg", false, "print a chart as SVG")
	// It fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("synthetic", cobra.FixedCompletions(trace.Patterns, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

func (f *replayFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.check(cmd, args); err != nil {
		return err
	}
	stdout, stderr := cmd.OutOrStdout(), cmd.ErrOrStderr()
	cfg, err := replayConfig(args[0], cmd.InOrStdin())
	if err != nil {
		return err
	}
	for _, p := range cfg.Warnings {
		fmt.Fprintln(stderr, p, "(warning)")
	}
	if err := replay.Check(cfg, f.options); err != nil { // before a long trace is read
		return err
	}

	status := newStatusLine(stderr)
	defer status.clear()
	status.show("Reading the trace")
	t, name, err := f.trace(args[1:], cmd.InOrStdin())
	if err != nil {
		return err
	}
	f.options.Progress = status.progress
	report, err := replay.Run(cmd.Context(), cfg, t, f.options)
	if err != nil {
		return err
	}
	status.clear()

	report.Trace.Name = name
	if f.asJSON {
		return report.WriteJSON(stdout)
	}
	for _, skipped := range report.Skipped {
		fmt.Fprintln(stderr, skipped)
	}
	if f.asSVG {
		return report.WriteSVG(stdout)
	}
	return report.WriteTable(stdout)
}

// check refuses flags that are wrong or would be ignored, and completes the
// options.
func (f *replayFlags) check(cmd *cobra.Command, args []string) (err error) {
	given := cmd.Flags().Changed
	switch {
	case f.asJSON && f.asSVG:
		return errors.New("give --json or --svg, not both")
	case len(args) == 2 && (given("synthetic") || given("keys") || given("seed")):
		return errors.New("--synthetic, --keys and --seed are for a replay without a trace file")
	case len(args) == 2 && args[0] == "-" && args[1] == "-":
		return errors.New("the file and the trace cannot both be standard input")
	case given("accesses") && f.accesses < 1:
		return errors.New("--accesses must be at least 1")
	case given("rate") && (!(f.options.Rate > 0) || math.IsInf(f.options.Rate, 0)):
		return errors.New("--rate must be a number above zero")
	}
	if f.options.EntryBytes, err = units.ParseSize(f.entrySize); err != nil || f.options.EntryBytes < 1 {
		return fmt.Errorf("--entry-size: %q is not a size above zero, such as 200 or 4KiB", f.entrySize)
	}
	for _, text := range f.sizes {
		size, err := replay.ParseSize(text)
		if err != nil {
			return fmt.Errorf("--sizes: %w", err)
		}
		f.options.Sizes = append(f.options.Sizes, size)
	}
	return nil
}

func replayConfig(path string, stdin io.Reader) (config.Config, error) {
	if path == "-" {
		return config.Read(stdin, "<stdin>")
	}
	return config.Load(path)
}

// trace reads the trace that args names, or else generates one.
func (f *replayFlags) trace(args []string, input io.Reader) (t trace.Trace, name string, err error) {
	if len(args) == 0 {
		if f.accesses == 0 {
			f.accesses = syntheticAccesses
		}
		t, err = trace.Synthetic(f.pattern, f.accesses, f.keys, f.seed)
		return t, fmt.Sprintf("synthetic %s, seed %d", f.pattern, f.seed), err
	}
	path := "<stdin>"
	if args[0] != "-" {
		file, err := os.Open(args[0])
		if err != nil {
			return t, "", err
		}
		defer func() { _ = file.Close() }() // It is only read.
		path, input = args[0], file
	}
	if t, err = trace.Read(input, f.accesses); err != nil {
		return t, "", fmt.Errorf("%s: %w", path, err)
	}
	return t, filepath.Base(path), nil
}
