"""The gallery and the benchmarks."""
