"""Accelerated failure times: the textbook families and the Gaussian mixture."""
