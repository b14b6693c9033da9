"""The subcommands that need a simulated pack."""
