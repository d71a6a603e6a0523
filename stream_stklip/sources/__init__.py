"""Where photons come from: recordings and live feeds, each turned into the same batches."""
