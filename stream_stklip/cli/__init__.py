"""The `stream-stklip` command: one module for each subcommand."""
