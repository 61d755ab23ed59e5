"""The benchmark: each figure is a median over rounds, beside a peer that ran in the same rounds."""
