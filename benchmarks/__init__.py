"""Speed and dependability, beside the peers. Run `python -m benchmarks --help`."""
