"""The `mkid-emulator` command: one module a subcommand."""
