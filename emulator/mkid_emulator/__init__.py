"""An HCIPy stand-in for an MKID camera behind a coronagraph."""
