package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"maps"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/units"
)

func newCheckCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check FILE",
		Short: "Check a configuration file, and print the settings in effect",
		Long: `Check reads a YAML, JSON or TOML file as a service would, with this process's
environment, and prints each cache's settings in effect. It connects to nothing,
and shows no secret. A FILE of - is YAML on standard input.

Mistakes and warnings go to standard error, or into the output with --json.
The exit status is 1 if there are mistakes.`,
		Example: "  larder check caches.yaml\n  LARDER_CACHES_USERS_MAX_ENTRIES=500 larder check --json caches.yaml",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("check takes one file, as in: larder check caches.yaml")
			}
			return nil
		},
		ValidArgsFunction: cobra.FixedCompletions([]string{"yaml", "yml", "json", "toml"}, cobra.ShellCompDirectiveFilterFileExt),
		RunE: func(cmd *cobra.Command, args []string) error {
			// A file at several of its limits at once keeps 300 MB in use, and the
			// collector would let that double.
			before := debug.SetMemoryLimit(-1)
			debug.SetMemoryLimit(min(before, 400<<20))
			defer debug.SetMemoryLimit(before)

			result := checkFile(args[0], cmd.InOrStdin())
			out := bufio.NewWriter(cmd.OutOrStdout()) // which keeps the first error for Flush
			if !asJSON {
				result.writeText(out, cmd.ErrOrStderr())
			} else if err := result.writeJSON(out); err != nil {
				return err
			}
			err := out.Flush()
			if err == nil && !result.valid() {
				return errReported
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the settings, mistakes and warnings as JSON")
	return cmd
}

// A checkResult is what check prints. What caches inherit makes that far larger
// than the file, so it is written one entry at a time.
type checkResult struct {
	config.Config
	problems []config.Problem
}

func checkFile(path string, stdin io.Reader) checkResult {
	var c config.Config
	var err error
	if path == "-" {
		c, err = config.Read(stdin, "<stdin>")
	} else {
		c, err = config.Load(path)
	}
	if mistakes, ok := errors.AsType[*config.Error](err); ok {
		return checkResult{problems: mistakes.Problems}
	}
	if unreadable, ok := errors.AsType[*fs.PathError](err); ok {
		err = unreadable.Err
	}
	if err != nil {
		return checkResult{problems: []config.Problem{{File: path, Message: err.Error()}}}
	}
	return checkResult{Config: c}
}

func (r checkResult) valid() bool { return len(r.problems) == 0 }

func (r checkResult) manager() settingList {
	if !r.valid() {
		return nil
	}
	l := settingList{{Key: "shutdownTimeout", Value: units.FormatDuration(r.ShutdownTimeout)}}
	if r.ClockResolution > 0 {
		l = append(l, config.Setting{Key: "clockResolution", Value: units.FormatDuration(r.ClockResolution)})
	}
	if r.MemoryBudget != (config.Budget{}) {
		l = append(l, config.Setting{Key: "memoryBudget", Value: r.MemoryBudget.String()})
	}
	return l
}

// settingsOf yields the settings of providers or caches, in the order of their names.
func settingsOf[T interface{ Settings() []config.Setting }](entries map[string]T) iter.Seq2[string, settingList] {
	return func(yield func(string, settingList) bool) {
		for _, name := range slices.Sorted(maps.Keys(entries)) {
			if !yield(name, entries[name].Settings()) {
				return
			}
		}
	}
}

func (r checkResult) writeJSON(w io.Writer) (err error) {
	encode := func(indent string, value any) []byte {
		var text bytes.Buffer
		e := json.NewEncoder(&text)
		e.SetIndent(indent, "  ")
		e.SetEscapeHTML(false)
		err = errors.Join(err, e.Encode(value))
		return bytes.TrimSuffix(text.Bytes(), []byte("\n"))
	}
	section := func(key string, entries iter.Seq2[string, settingList]) {
		fmt.Fprintf(w, ",\n  %q: {", key)
		comma, end := "", "}"
		for name, l := range entries {
			fmt.Fprintf(w, "%s\n    %s: %s", comma, encode("", name), encode("    ", l))
			comma, end = ",", "\n  }"
		}
		fmt.Fprint(w, end)
	}
	fmt.Fprintf(w, "{\n  \"valid\": %t", r.valid())
	fmt.Fprintf(w, ",\n  \"problems\": %s", encode("  ", append([]config.Problem{}, r.problems...)))
	fmt.Fprintf(w, ",\n  \"warnings\": %s", encode("  ", append([]config.Problem{}, r.Warnings...)))
	fmt.Fprintf(w, ",\n  \"manager\": %s", encode("  ", r.manager()))
	section("providers", settingsOf(r.Providers))
	section("caches", settingsOf(r.Caches))
	fmt.Fprint(w, "\n}\n")
	return err
}

func (r checkResult) writeText(stdout, stderr io.Writer) {
	for _, p := range r.problems {
		fmt.Fprintln(stderr, p)
	}
	for _, p := range r.Warnings {
		p.Message += " (warning)"
		fmt.Fprintln(stderr, p)
	}
	if r.valid() {
		r.manager().writeBlock(stdout, "manager")
		writeBlocks(stdout, "provider", settingsOf(r.Providers))
		writeBlocks(stdout, "cache", settingsOf(r.Caches))
	}
}

func writeBlocks(w io.Writer, kind string, entries iter.Seq2[string, settingList]) {
	for name, l := range entries {
		l.writeBlock(w, "\n"+kind+" "+shown(name))
	}
}

// shown quotes a name unless it is one plain word.
func shown(name string) string {
	if quoted := strconv.Quote(name); quoted != `"`+name+`"` || strings.Contains(name, " ") {
		return quoted
	}
	return name
}

type settingList []config.Setting

func (l settingList) writeBlock(w io.Writer, title string) {
	fmt.Fprintln(w, title)
	for _, s := range l {
		fmt.Fprintf(w, "  %s: %s\n", s.Key, s.Value)
	}
}

// MarshalJSON writes an object whose keys keep their order.
func (l settingList) MarshalJSON() ([]byte, error) {
	members := make([][]byte, len(l))
	for i, s := range l {
		var value any
		if err := yaml.Unmarshal([]byte(s.Value), &value); err != nil {
			value = s.Value // text that is not Unicode
		}
		member, err := json.Marshal(map[string]any{s.Key: value})
		if err != nil {
			return nil, err
		}
		members[i] = member[1 : len(member)-1]
	}
	return fmt.Appendf(nil, "{%s}", bytes.Join(members, []byte(","))), nil
}
