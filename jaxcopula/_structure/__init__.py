"""What the gradients alone show of a density: its sparsity, its curvature and its own axes.

These run on concrete values. They only shape a proposal, so a wrong guess cannot bias a result.
"""
