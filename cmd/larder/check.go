package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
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
			result := checkFile(args[0], cmd.InOrStdin())
			var err error
			if asJSON {
				err = result.writeJSON(cmd.OutOrStdout())
			} else {
				err = result.writeText(cmd.OutOrStdout(), cmd.ErrOrStderr())
			}
			if err == nil && !result.Valid {
				return errReported
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the settings, mistakes and warnings as JSON")
	return cmd
}

// A checkResult is what check prints.
type checkResult struct {
	Valid     bool                   `json:"valid"`
	Problems  []config.Problem       `json:"problems"`
	Warnings  []config.Problem       `json:"warnings"`
	Manager   settingList            `json:"manager"`
	Providers map[string]settingList `json:"providers"`
	Caches    map[string]settingList `json:"caches"`
}

func checkFile(path string, stdin io.Reader) checkResult {
	var c config.Config
	var err error
	if path == "-" {
		c, err = config.Read(stdin, "<stdin>")
	} else {
		c, err = config.Load(path)
	}
	r := checkResult{
		Valid: err == nil, Problems: []config.Problem{}, Warnings: append([]config.Problem{}, c.Warnings...),
		Providers: map[string]settingList{}, Caches: map[string]settingList{},
	}
	if mistakes, ok := errors.AsType[*config.Error](err); ok {
		r.Problems = mistakes.Problems
		return r
	}
	if unreadable, ok := errors.AsType[*fs.PathError](err); ok {
		err = unreadable.Err
	}
	if err != nil {
		r.Problems = []config.Problem{{File: path, Message: err.Error()}}
		return r
	}

	r.Manager = settingList{{Key: "shutdownTimeout", Value: units.FormatDuration(c.ShutdownTimeout)}}
	if c.ClockResolution > 0 {
		r.Manager = append(r.Manager, config.Setting{Key: "clockResolution", Value: units.FormatDuration(c.ClockResolution)})
	}
	for name, p := range c.Providers {
		r.Providers[name] = p.Settings()
	}
	for name, cache := range c.Caches {
		r.Caches[name] = cache.Settings()
	}
	return r
}

func (r checkResult) writeJSON(w io.Writer) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	e.SetEscapeHTML(false)
	return e.Encode(r)
}

func (r checkResult) writeText(stdout, stderr io.Writer) error {
	for _, p := range r.Problems {
		fmt.Fprintln(stderr, p)
	}
	for _, p := range r.Warnings {
		p.Message += " (warning)"
		fmt.Fprintln(stderr, p)
	}
	if !r.Valid {
		return nil
	}
	blocks := slices.Concat([]string{r.Manager.block("manager")}, namedBlocks("provider", r.Providers), namedBlocks("cache", r.Caches))
	_, err := io.WriteString(stdout, strings.Join(blocks, "\n"))
	return err
}

func namedBlocks(kind string, lists map[string]settingList) (blocks []string) {
	for _, name := range slices.Sorted(maps.Keys(lists)) {
		shown := strconv.Quote(name)
		if shown == `"`+name+`"` && !strings.Contains(name, " ") {
			shown = name
		}
		blocks = append(blocks, lists[name].block(kind+" "+shown))
	}
	return blocks
}

type settingList []config.Setting

func (l settingList) block(title string) string {
	var text strings.Builder
	text.WriteString(title + "\n")
	for _, s := range l {
		fmt.Fprintf(&text, "  %s: %s\n", s.Key, s.Value)
	}
	return text.String()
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
