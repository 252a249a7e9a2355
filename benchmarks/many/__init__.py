"""`evidence_many` on thousands of data sets: its accuracy, its speed and its memory."""
