"""From each pixel's flicker to the calibrated image."""
