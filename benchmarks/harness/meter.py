"""meter.py TIMEOUT COMMAND...: run it, and print its time, peak memory and output as JSON.

A child's peak memory starts from its parent's, so the parent must be this small process and not the benchmark.
"""

import json
import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    try:
        finished = subprocess.run(sys.argv[2:], stdout=subprocess.PIPE, text=True, timeout=float(sys.argv[1]))
    except subprocess.TimeoutExpired:
        sys.exit(f"stopped after {sys.argv[1]} s")
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({"seconds": seconds, "gigabytes": peak / 1e9, "output": finished.stdout}))
    sys.exit(finished.returncode)
