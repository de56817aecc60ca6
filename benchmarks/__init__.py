"""The benchmark: `python -m benchmarks` rewrites the tables and plots of docs/performance.md."""
