package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/larder-cache/larder/manager"
)

// statusHelp is for the commands that drop something.
const statusHelp = `
The exit status is 0 only if the store or the bus has taken all of it. Nothing
tries again after a failure, so run the command again.
`

func newInvalidateCommand() *cobra.Command {
	var tags []string
	cmd := &cobra.Command{
		Use:   "invalidate FILE CACHE [KEY...] [--tag TAG]...",
		Short: "Drop keys or tags from a cache, in every process",
		Long: `Invalidate drops keys, and the entries that have any of the tags. Each process
then drops its own copy, and loads the key again when it is next asked for.
` + statusHelp + keyHelp + reachHelp,
		Example: "  larder invalidate caches.yaml pages /users/42 /users/43\n  larder invalidate caches.yaml pages --tag user:42",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 || len(args) == 2 && len(tags) == 0 {
				return errors.New("invalidate takes a file, a cache, and keys or --tag, as in: larder invalidate caches.yaml users 42")
			}
			return nil
		},
	}
	cmd.Flags().StringArrayVar(&tags, "tag", nil, "drop the entries that have this `tag`; repeat it for more")
	return newTargetCommand(cmd, func(t *target, keys []string) error {
		return t.drop(cmd, func(ctx context.Context, admin manager.Admin) error {
			for i, key := range keys {
				found, err := admin.Invalidate(ctx, key)
				if err != nil {
					return unfinished(fmt.Sprintf("key %q", key), len(keys)-i-1+len(tags), err)
				}
				var remark string
				if !found && t.via() == "" {
					remark = ", which had no live entry"
				}
				fmt.Fprintf(cmd.OutOrStdout(), "invalidate key %q: %s%s\n", key, t.where(), remark)
			}
			for i, tag := range tags {
				if err := admin.InvalidateTags(ctx, tag); err != nil {
					return unfinished(fmt.Sprintf("tag %q", tag), len(tags)-i-1, err)
				}
				fmt.Fprintf(cmd.OutOrStdout(), "invalidate tag %q: %s\n", tag, t.where())
			}
			return nil
		})
	})
}

func unfinished(what string, untried int, err error) error {
	if untried > 0 {
		return fmt.Errorf("%s may still be cached, and the %d after it have not been tried: %w", what, untried, err)
	}
	return fmt.Errorf("%s may still be cached: %w", what, err)
}

func newClearCommand() *cobra.Command {
	var yes bool
	cmd := &cobra.Command{
		Use:   "clear FILE CACHE",
		Short: "Drop every entry of a cache, in every process",
		Long: `Clear drops every entry of a cache, so its source takes the whole of the traffic
until it has filled again. It asks first, on standard input, and does nothing
unless the answer is yes.
` + statusHelp + reachHelp,
		Example: "  larder clear caches.yaml pages\n  larder clear --yes caches.yaml pages",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 2 {
				return errors.New("clear takes a file and a cache, as in: larder clear caches.yaml users")
			}
			return nil
		},
	}
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return newTargetCommand(cmd, func(t *target, _ []string) error {
		if !yes {
			question := fmt.Sprintf("Drop every entry of cache %q, for every process that uses %s?", t.name, t.server())
			if err := confirm(cmd.InOrStdin(), cmd.ErrOrStderr(), question); err != nil {
				return err
			}
		}
		return t.drop(cmd, func(ctx context.Context, admin manager.Admin) error {
			if err := admin.Clear(ctx); err != nil {
				return unfinished("entries", 0, err)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "clear cache %q: %s\n", t.name, t.where())
			return nil
		})
	})
}

// confirm fails unless the answer is yes.
func confirm(in io.Reader, out io.Writer, question string) error {
	fmt.Fprint(out, question, " [y/N] ")
	answers := bufio.NewScanner(in)
	if !answers.Scan() {
		fmt.Fprintln(out)
		return errors.New("nothing was cleared, since there is no answer on standard input: use --yes to clear without asking")
	}
	if answer := strings.ToLower(strings.TrimSpace(answers.Text())); answer != "y" && answer != "yes" {
		return errors.New("nothing was cleared")
	}
	return nil
}

// drop is [target.use] for a change, and says what that cannot have reached.
func (t *target) drop(cmd *cobra.Command, f func(context.Context, manager.Admin) error) error {
	err := t.use(cmd.Context(), f)
	if err == nil && t.def.Snapshot.Directory != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "A process that is stopped now can restore old entries from its snapshot, for up to %v.\n", t.def.Snapshot.MaxAge)
	}
	return err
}
