"""Centred hierarchies, whose posteriors are funnels, with their exact evidences."""
