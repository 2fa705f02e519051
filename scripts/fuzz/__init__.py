"""Seeded mutation of everything that medcomp parses. See docs/limits.md."""
