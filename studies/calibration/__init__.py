"""Do the default 95% intervals cover 95%? Simulations on designs that the papers did not try.

Any module of this package that has a dictionary `DESIGNS`, from names to `Design`s, is found and run.
"""
