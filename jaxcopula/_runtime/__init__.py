"""What everything else runs on: compiling, tracing, loops, numerics, checks and files."""
