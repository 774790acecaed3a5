"""Run the benchmarks and print their tables. The exit status is 1 if an answer differs from a peer's."""

import argparse
import os
import platform
import sys

import jax

from benchmarks import alone, first, peers, reading, report
from studies.common import write_section

PARTS = ("peers", "process", "scale", "sampling", "reading", "report")

parser = argparse.ArgumentParser(
    prog="python -m benchmarks", description="Time jaxsurv and the peers that are installed."
)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
parser.add_argument(
    "--only",
    nargs="+",
    default=[],
    metavar="CASE",
    help=f"of peers: {', '.join(peers.cases(None))}; of sampling: a data set",
)
parser.add_argument("--tandmobiel", metavar="CSV", help="the Tandmobiel data, with the columns lower, upper and girl")
parser.add_argument("--quick", action="store_true", help="skip the peers' runs that take minutes")
parser.add_argument("--write", action="store_true", help="also replace the tables in docs/performance.md")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")

print(
    f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {jax.__version__}"
)
agree = True
for part in options.parts or PARTS:
    if part == "peers":
        text, agree = peers.compare(options.tandmobiel, options.only, not options.quick)
    elif part == "process":
        text = first.process()
    elif part == "reading":
        text = reading.reading()
    elif part == "report":
        text = report.report()
    else:
        text = alone.sampling(options.tandmobiel, options.only) if part == "sampling" else getattr(alone, part)()
    print(f"\n## {part}\n\n{text}\n", flush=True)
    if options.write:
        write_section("performance.md", part, text)
sys.exit(not agree)
