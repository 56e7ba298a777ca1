"""What the benchmarks share: the cases, the peers, capped workers, clocks and tables."""
