"""Each route of `evidence`, switched off in turn. Run `python -m benchmarks.ablation`."""
