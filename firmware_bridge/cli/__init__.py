"""The pack side's subcommands."""
