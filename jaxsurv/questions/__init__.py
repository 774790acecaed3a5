"""Questions that any fit, bootstrap or posterior can answer, each written once on its parts."""
