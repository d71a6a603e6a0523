"""Figures, detection limits and candidates from a result."""

from stream_stklip.report.figures import plot, save_demo_picture

__all__ = ["plot", "save_demo_picture"]
