"""Packs on disk, and the catalog that finds things in them. See docs/store.md."""
