"""Large and curved posteriors. Run `python -m benchmarks.hard`."""
