"""Bridge sampling between posterior draws and any fitted density: solving it and judging it."""
