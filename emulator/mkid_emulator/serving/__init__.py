"""A recording as a live feed: cut into packets, paced by the clock, and tampered with on request."""
