"""What `plot` shows: from a result's parts to the plain records that `jaxsurv.plotting` draws."""
