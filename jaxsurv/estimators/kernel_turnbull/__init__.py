"""Turnbull's estimate under kernel weights."""
