"""Jinja2 templates. Every decision is made in Python before rendering."""
