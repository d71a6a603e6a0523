"""From photons to screened frames in the ring."""
