"""The simulator's subcommands of `ffm`."""
