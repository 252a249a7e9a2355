"""Results for people and files: printouts, comparisons and storage."""
