"""Maths on finished images: the star, the calibrated image, photometry and detection. No I/O."""
