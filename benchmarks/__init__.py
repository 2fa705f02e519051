"""Every published figure. Peers are measured in the same run; docs/benchmarks.md has the method."""
