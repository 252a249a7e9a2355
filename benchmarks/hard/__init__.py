"""Large and curved posteriors."""
