"""Making draws, and getting an evidence from draws and a proposal."""
