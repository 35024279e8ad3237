"""Provisions, deploys and measures Duet networks."""
