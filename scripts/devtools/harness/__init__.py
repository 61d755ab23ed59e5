"""Real processes on loopback, for the tests and for the bench, chaos, soak and cluster scripts."""
