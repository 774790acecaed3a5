"""Run the designs, and print a line for each."""

import argparse
from pathlib import Path

from studies.calibration.design import discover
from studies.calibration.record import HEADER, NOTE, Record, summarize
from studies.common import table, write_section

LINE = "{:34} {:>10}  {:28} {:>5} {:>10}  {}"

parser = argparse.ArgumentParser(prog="python -m studies.calibration", description="Measure the intervals' coverage.")
parser.add_argument("words", nargs="*", metavar="WORD", help="run the designs whose names hold any (default: all)")
parser.add_argument("--replicates", type=int, default=200)
parser.add_argument("--results", type=Path, metavar="FILE", help="append replicates here, and reuse those it holds")
parser.add_argument("--write", nargs=2, metavar=("PAGE", "SECTION"), help="replace a marked table in a page of docs/")
options = parser.parse_args()

designs = {name: d for name, d in discover().items() if any(word in name for word in options.words or [""])}
if not designs:
    parser.error("no design's name holds any of these words")
if options.replicates < 1:
    parser.error("--replicates must be at least 1")

record, rows = Record(options.results), []
print(LINE.format(*HEADER))
for name, design in designs.items():
    rows.append(summarize(name, design, list(record.replicates(name, design, options.replicates))))
    print(LINE.format(*rows[-1]), flush=True)
if options.write:
    write_section(*options.write, table(HEADER, rows, NOTE))
short = sum(bool(row[-1]) for row in rows)
print(f"{len(rows) - short} of {len(rows)} designs hold")
raise SystemExit(bool(short))
