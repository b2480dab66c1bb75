"""Frozen snapshots of checked answers, and their files."""
