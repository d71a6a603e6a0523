"""Photometry, detection, contrast and throughput."""
