"""Running a traced computation in NumPy, which takes no time to compile.

Most stages run once in a call, for a few milliseconds, and would take a second to compile for each
new shape. Every operation needs a rule here. A computation with any other is left to XLA, so a new
version of JAX can cost time, but not correctness.
"""
