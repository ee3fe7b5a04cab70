"""The `dlio` command: a module for each subcommand."""
