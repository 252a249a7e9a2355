"""The paper's examples: their models and data, and the studies that reproduce its tables."""
