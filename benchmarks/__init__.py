"""Speed and memory, as ratios to peers in the same run. `python -m benchmarks --help` says how to run them."""
