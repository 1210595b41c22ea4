package main

import (
	"fmt"
	"runtime/debug"

	"github.com/spf13/cobra"
)

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "larder",
		Short:         "Tools for Larder, the cache manager for Go",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		root.Version = info.Main.Version
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(newCheckCommand())
	root.AddCommand(newJournalCommand())
	root.AddCommand(newSchemaCommand())
	root.AddCommand(newReplayCommand())
	root.AddCommand(newInspectCommand(), newInvalidateCommand(), newClearCommand())
	return root
}
