"""Real-time space-time KLIP for photon-counting cameras."""
