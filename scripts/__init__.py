"""What the demo, the benchmarks and the long checks share."""
