"""Run the studies and print their tables."""

import argparse
import time
import warnings

import jaxsurv as js
from studies import kernel, local_linear, mixture, nbu, spline
from studies.common import write_csv

STUDIES = {
    "mixture_table": mixture.table_1,
    "mixture_default": mixture.default_coverage,
    "mixture_coverage": mixture.coverage,
    "spline_size": spline.size,
    "spline_power": spline.power,
    "spline_mse": spline.mse,
    "spline_coverage": spline.coverage,
    "kernel_imse": kernel.imse,
    "kernel_variance": kernel.variance,
    "local_linear": local_linear.tables,
    "nbu": nbu.table_1,
}

parser = argparse.ArgumentParser(prog="python -m studies", description="Rerun the papers' simulation studies.")
parser.add_argument("names", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)} (default: all)")
parser.add_argument("--replicates", type=int, help="instead of each study's own number")
parser.add_argument("--write", action="store_true", help="also replace the tables in docs/studies")
options = parser.parse_args()
if unknown := set(options.names) - set(STUDIES):
    parser.error(f"there is no study {unknown.pop()}")

warnings.simplefilter("ignore", js.DataWarning)
for name in options.names or STUDIES:
    started = time.perf_counter()
    text = STUDIES[name](*([options.replicates] if options.replicates else []))
    print(f"## {name} ({time.perf_counter() - started:.0f} s)\n\n{text}\n", flush=True)
    if options.write:
        write_csv(name, text)
