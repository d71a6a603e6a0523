"""Compiled products and sums, shared by the stages."""
