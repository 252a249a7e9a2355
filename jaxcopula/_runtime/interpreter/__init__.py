"""Running a traced computation in NumPy, which takes no time to compile.

Most stages run once in a call, for a few milliseconds, and would take a second to compile for each
new shape. Every operation needs a rule here. A computation is left to XLA if it has any other,
or an option that its rule does not know, or if a rule fails or gives the wrong shape.
"""
