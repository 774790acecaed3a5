"""Run the designs, and print a line for each of their quantities."""

import argparse
from pathlib import Path

import pandas as pd

from studies.calibration.design import discover
from studies.calibration.pages import write
from studies.calibration.record import Record, summarize

parser = argparse.ArgumentParser(prog="python -m studies.calibration", description="Measure the intervals' coverage.")
parser.add_argument("words", nargs="*", metavar="WORD", help="run the designs whose names hold any (default: all)")
parser.add_argument("--replicates", type=int, default=200)
parser.add_argument("--results", type=Path, metavar="FILE", help="append replicates here, and reuse those it holds")
parser.add_argument("--write", action="store_true", help="update docs/calibration.csv, its figure and its summaries")
options = parser.parse_args()

designs = {name: d for name, d in discover().items() if any(word in name for word in options.words or [""])}
if not designs:
    parser.error("no design's name holds any of these words")
if options.replicates < 1:
    parser.error("--replicates must be at least 1")

record, tables = Record(options.results), []
for name, design in designs.items():
    tables.append(summarize(name, design, list(record.replicates(name, design, options.replicates))))
    print(tables[-1].drop(columns="release").to_string(index=False, na_rep=""), end="\n\n", flush=True)
if options.write:
    write(pd.concat(tables), list(discover()))
short = sum(table["falls_short"].any() for table in tables)
print(f"{len(tables) - short} of {len(tables)} designs hold")
raise SystemExit(bool(short))
