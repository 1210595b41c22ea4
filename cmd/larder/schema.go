package main

import (
	"github.com/spf13/cobra"

	"github.com/larder-cache/larder/config"
)

func newSchemaCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "schema",
		Short: "Print a JSON Schema of the configuration file, for editors",
		Long: `Schema prints a JSON Schema of the configuration file. Editors use it to
complete keys, describe them and mark mistakes. Save it, and start the file with:

  # yaml-language-server: $schema=larder.schema.json`,
		Example:           "  larder schema > larder.schema.json",
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			schema, err := config.Schema()
			if err != nil {
				return err
			}
			_, err = cmd.OutOrStdout().Write(schema)
			return err
		},
	}
}
