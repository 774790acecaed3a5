"""The partial likelihoods' regressions: Cox's, and Fine and Gray's."""
