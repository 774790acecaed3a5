"""The papers' simulation studies, rerun with jaxsurv: `python -m studies --help`."""
