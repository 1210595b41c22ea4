package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/fxamacker/cbor/v2"
	"github.com/spf13/cobra"

	"github.com/larder-cache/larder/internal/journal"
)

func newJournalCommand() *cobra.Command {
	var asJSON, values bool
	cmd := &cobra.Command{
		Use:   "journal DIR",
		Short: "Show the changes that are waiting in write-behind journals",
		Long: `Journal lists the changes that the source has yet to take, oldest first, for each
cache whose writer.journal is DIR. It also lists those that have been set aside.
It takes no lock and changes nothing, so the service can be running.

Keys are shown as they are stored. Values are shown only if asked for.
The exit status is 1 if a file cannot be read.`,
		Example: "  larder journal /var/lib/shop/journal\n  larder journal --values --json /var/lib/shop/journal",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("journal takes one directory, as in: larder journal /var/lib/shop/journal")
			}
			return nil
		},
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
		RunE: func(cmd *cobra.Command, args []string) error {
			files, err := journal.List(args[0])
			if err != nil {
				return err
			}
			out := bufio.NewWriter(cmd.OutOrStdout()) // which keeps the first error for Flush
			if asJSON {
				err = writeJournalsJSON(out, files, values)
			} else {
				writeJournals(out, files, values)
			}
			err = errors.Join(err, out.Flush())
			for _, f := range files {
				if f.Err != nil {
					err = errors.Join(err, fmt.Errorf("%s: %s", printable(f.File), printable(f.Err.Error())))
				}
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&values, "values", false, "show the values too")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, in which a value is its stored bytes in base64")
	return cmd
}

func writeJournals(w io.Writer, files []journal.Listing, values bool) {
	if len(files) == 0 {
		fmt.Fprintln(w, "nothing is waiting: the directory has no journal")
	}
	for _, f := range files {
		if f.Err != nil {
			continue
		}
		noun, state := "changes", "waiting"
		if len(f.Changes) == 1 {
			noun = "change"
		}
		if f.SetAside {
			state = "set aside"
		}
		fmt.Fprintf(w, "cache %q: %d %s %s, in %s\n", f.Cache, len(f.Changes), noun, state, printable(f.File))
		if f.DamagedBytes > 0 {
			fmt.Fprintf(w, "  %d bytes are damaged\n", f.DamagedBytes)
		}
		for _, c := range f.Changes {
			fmt.Fprintf(w, "  %s  %-6s  %q", time.Unix(0, c.At).UTC().Format(time.RFC3339), operationOf(c), c.Key)
			switch {
			case c.Delete:
			case values:
				fmt.Fprint(w, "  ", showValue(c))
			default:
				fmt.Fprintf(w, "  %d bytes", len(c.Value))
			}
			fmt.Fprintln(w)
		}
	}
}

func operationOf(c journal.Change) string {
	if c.Delete {
		return "delete"
	}
	return "put"
}

// showValue returns one line.
func showValue(c journal.Change) string {
	text := string(c.Value)
	switch c.Encoding {
	case "cbor":
		if notation, err := cbor.Diagnose(c.Value); err == nil {
			return printable(notation)
		}
	case "json":
		return printable(text)
	case "bytes":
		text = strings.TrimPrefix(text, "=")
	}
	return strconv.Quote(text)
}

// printable returns text as it is, or quoted if it has anything that a terminal could act on.
func printable(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func writeJournalsJSON(w io.Writer, files []journal.Listing, values bool) error {
	type change struct {
		Time      time.Time `json:"time"`
		Operation string    `json:"operation"`
		Key       string    `json:"key"`
		KeyBase64 []byte    `json:"keyBase64,omitempty"` // if JSON cannot hold the key
		Bytes     int       `json:"bytes"`
		Encoding  string    `json:"encoding"`
		Value     []byte    `json:"value,omitempty"`
	}
	type file struct {
		File         string   `json:"file"`
		Cache        string   `json:"cache"`
		SetAside     bool     `json:"setAside"`
		DamagedBytes int      `json:"damagedBytes"`
		Changes      []change `json:"changes"`
	}
	all := []file{}
	for _, f := range files {
		changes := make([]change, len(f.Changes))
		for i, c := range f.Changes {
			changes[i] = change{Time: time.Unix(0, c.At).UTC(), Operation: operationOf(c), Key: c.Key, Bytes: len(c.Value), Encoding: c.Encoding}
			if !utf8.ValidString(c.Key) {
				changes[i].KeyBase64 = []byte(c.Key)
			}
			if values {
				changes[i].Value = c.Value
			}
		}
		if f.Err == nil {
			all = append(all, file{f.File, f.Cache, f.SetAside, f.DamagedBytes, changes})
		}
	}
	text, err := json.MarshalIndent(all, "", "  ")
	for _, r := range string(text) { // package json leaves some control characters as they are
		if r == '\n' || strconv.IsPrint(r) {
			fmt.Fprintf(w, "%c", r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(w, `\u%04x`, unit)
		}
	}
	fmt.Fprintln(w)
	return err
}
