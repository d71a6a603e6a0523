"""Recordings in the formats of real instruments."""
