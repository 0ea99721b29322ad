"""Benchmarks of smcjax against its peers. Run them with `python -m benchmarks`."""
