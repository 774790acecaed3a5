"""Run the benchmarks and print their tables. The exit status is 1 if an answer differs from a peer's."""

import argparse
import sys
from collections.abc import Callable

from benchmarks import (
    alone,
    competing,
    devices,
    draws,
    engine,
    first,
    groups,
    growth,
    likelihoods,
    own_models,
    pages,
    peers,
    questions,
    reading,
    report,
    states,
    studies,
    validation,
    warm,
)

# Each part gives its table, or that and whether the answers agree.
PARTS: dict[str, Callable[[], str | tuple[str, bool]]] = {
    "studies": studies.studies,
    "engine": lambda: engine.engine(options.only),
    "peers": lambda: peers.compare(options.tandmobiel, options.only, not options.quick),
    "process": first.process,
    "methods": first.methods,
    "likelihoods": likelihoods.likelihoods,
    "summaries": growth.summaries,
    "growth": growth.growth,
    "draws": draws.draws,
    "own_models": own_models.own_models,
    "groups": groups.groups,
    "states": states.states,
    "warm": lambda: warm.warm(options.release, options.only),
    "scale": lambda: alone.scale(options.quick),
    "sampling": lambda: alone.sampling(options.tandmobiel, options.only),
    "reading": reading.reading,
    "report": lambda: report.report(options.release),
    "questions": questions.questions,
    "competing": competing.competing,
    "validation": validation.validation,
    "devices": lambda: devices.devices(options.quick),
}

parser = argparse.ArgumentParser(
    prog="python -m benchmarks", description="Time jaxsurv and the peers that are installed."
)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
parser.add_argument(
    "--only",
    nargs="+",
    default=[],
    metavar="CASE",
    help=f"of peers: {', '.join(peers.cases(None))}; of warm and engine: a case; of sampling: a data set",
)
parser.add_argument("--tandmobiel", metavar="CSV", help="the Tandmobiel data, with the columns lower, upper and girl")
parser.add_argument("--release", metavar="FOLDER", help="the folder that holds an earlier release's package, for warm")
parser.add_argument("--quick", action="store_true", help="skip the runs that take minutes, and the largest of devices")
parser.add_argument("--write", action="store_true", help="also replace the figures in the manual and the README")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")

print(pages.machine())
agree = True
for part in options.parts or PARTS:
    found = PARTS[part]()
    text, agrees = (found, True) if isinstance(found, str) else found
    agree &= agrees
    print(f"\n## {part}\n\n{text}\n", flush=True)
    if options.write:
        pages.write(part, text)
sys.exit(not agree)
