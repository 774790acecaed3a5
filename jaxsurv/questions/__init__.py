"""Questions that any fit, bootstrap or posterior can answer: one file for each, written on its parts."""
