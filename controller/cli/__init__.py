"""The root command and the gateway's subcommands."""
