"""Runs: a source, the processor and the sinks, joined."""
