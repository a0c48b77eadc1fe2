"""`python batch_break_even.py MODEL...`: after how many replicates a fused bootstrap is quicker.

The times are the processor's, with the disk cache off. `inference/driving.py` rests on them.
"""

import math
import os
import sys
import time
import warnings

import pandas as pd
from every_model import MODELS, draw_data

import zijax as zj
from zijax.inference import driving


def seconds(fit, count):
    started = time.process_time()
    fit.bootstrap(count, seed=1)
    return time.process_time() - started


def costs(fit, host_rows, count):
    """What the first call takes besides its replicates, and what each replicate takes."""
    driving.HOST_BATCH_ROWS = host_rows
    first, again = seconds(fit, count), seconds(fit, count)
    return first - again, again / count


if __name__ == "__main__":
    os.environ["ZIJAX_CACHE"] = "off"
    warnings.simplefilter("ignore", zj.FitWarning)
    for argument in sys.argv[1:]:
        name, _, copies = argument.partition("*")  # as in "poisson*10", for ten times the rows
        formula, options = MODELS[name]
        data = pd.concat([draw_data()] * int(copies or 1))
        fit = zj.fit(formula, data, **options)
        host, fused = costs(fit, math.inf, 8), costs(fit, 0, 16)
        print(
            f"{name}, {len(data):,} rows: host {host[0]:.1f} s + {1e3 * host[1]:.0f} ms each, "
            f"fused {fused[0]:.1f} s + {1e3 * fused[1]:.1f} ms each, "
            f"even at {(fused[0] - host[0]) / (host[1] - fused[1]):.0f}",
            flush=True,
        )
