package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/larder-cache/larder/manager"
)

func newInspectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect FILE CACHE KEY...",
		Short: "Show the state, age, deadline, size and tags of keys in a shared cache",
		Long: `Inspect shows what a cache's last tier has for each key. It changes nothing, and
shows no value. What is in the memory of a process, such as a near copy or a
loader's cached error, is seen only by Manager.Admin in that process.

The exit status is 0 if the store has answered, with an entry or without.
` + keyHelp + reachHelp,
		Example: "  larder inspect caches.yaml pages /users/42",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 3 {
				return errors.New("inspect takes a file, a cache and keys, as in: larder inspect caches.yaml users 42")
			}
			return nil
		},
	}
	return newTargetCommand(cmd, func(t *target, keys []string) error {
		if t.via() != "" {
			return fmt.Errorf("each process has its own entries of cache %q, and its bus carries only invalidations: "+
				"use Manager.Admin in the process", t.name)
		}
		out := bufio.NewWriter(cmd.OutOrStdout()) // which keeps the first error for Flush
		err := t.use(cmd.Context(), func(ctx context.Context, admin manager.Admin) error {
			for _, key := range keys {
				found, err := admin.Inspect(ctx, key)
				if err != nil {
					return err
				}
				t.writeEntry(out, key, found.Tiers[0])
			}
			return nil
		})
		return cmp.Or(err, out.Flush())
	})
}

// meanings explains the states that need it.
var meanings = map[manager.EntryState]string{
	manager.EntryStale:       " (expired, and served only if its load fails)",
	manager.EntryExpired:     " (a miss)",
	manager.EntryInvalidated: " (by a tag, so a miss)",
	manager.EntryNotFound:    " (the loader's answer, which is cached)",
	manager.EntryUnreadable:  " (not in a format that this version knows)",
}

func (t *target) writeEntry(w io.Writer, key string, e manager.EntryInfo) {
	fmt.Fprintf(w, "key %q\n", key)
	for _, near := range t.tiers[:len(t.tiers)-1] {
		fmt.Fprintf(w, "  %s: not seen from here, since each process has its own\n", shown(near.Provider))
	}
	fmt.Fprintf(w, "  %s: %s%s\n", shown(e.Provider), e.State, meanings[e.State])
	if e.Written.IsZero() {
		return
	}
	now, expires := e.Written.Add(e.Age), "never"
	if !e.Expires.IsZero() {
		expires = moment(e.Expires, now)
	}
	fmt.Fprintf(w, "    written: %s\n    expires: %s\n    size:    %d bytes\n", moment(e.Written, now), expires, e.Size)
	for _, tag := range e.Tags {
		fmt.Fprintf(w, "    tag:     %q\n", tag)
	}
}

// moment returns a time, and how far that is from now.
func moment(t, now time.Time) string {
	stamp, distance := t.UTC().Format(time.RFC3339), t.Sub(now).Abs().Round(time.Second)
	if t.After(now) {
		return fmt.Sprintf("%s, in %v", stamp, distance)
	}
	return fmt.Sprintf("%s, %v ago", stamp, distance)
}
