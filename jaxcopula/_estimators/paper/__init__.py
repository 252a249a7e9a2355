"""The estimators of the paper, and Warp-III."""
