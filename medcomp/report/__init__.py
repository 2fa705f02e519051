"""Turns job results into self-contained HTML pages, with their charts as inline SVG."""
