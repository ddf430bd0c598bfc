"""Side-by-side benchmarks: `python -m benchmarks [section ...]`."""
