"""Judge the random models of a range of seeds. Prints each failure with its model file, and then a tally."""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from unittest.mock import patch

from oracle.features import random_model
from oracle.judge import PASSES, judge

parser = argparse.ArgumentParser("python -m oracle", description=__doc__)
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument("stop", type=int, help="the seed after the last")
parser.add_argument("--prove", action="store_true", help="solve with `prove`")
parser.add_argument("--search", action="store_true", help="test the search itself, by never letting it list designs")
parser.add_argument("--restart", action="store_true", help="solve again, starting from each design")
parser.add_argument("--with", dest="wanted", nargs="+", default=(), help="features that every model is to have")
parser.add_argument("--out", type=Path, help="a folder for the failures' model files, which are otherwise printed")
arguments = parser.parse_args()

if arguments.search:
    patch("ssio_model.engine.branch.every_design._MOST_RUNS", 0).start()

tally = Counter()
for seed in range(arguments.first, arguments.stop):
    keys, features = random_model(seed, arguments.wanted)
    verdict = judge(keys, seed, arguments.restart, prove=arguments.prove)
    tally[verdict.kind] += 1
    if verdict.kind not in PASSES:
        print(f"# seed {seed} ({' '.join(features)}): {verdict.kind}: {verdict.detail}", flush=True)
        if arguments.out:
            arguments.out.mkdir(parents=True, exist_ok=True)
            (arguments.out / f"{seed}.json").write_text(json.dumps(keys))
        else:
            print(json.dumps(keys))
print(", ".join(f"{count} {kind}" for kind, count in tally.most_common()))
sys.exit(not set(tally) <= set(PASSES))
