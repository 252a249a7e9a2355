"""`evidence_many`: one plan and a few passes over many data sets, on `replicate`'s engine."""
