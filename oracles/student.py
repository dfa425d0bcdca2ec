"""Boxes for Student's t, with `oracle.student`'s values. Run as a module, it stores them anew."""

import json
import math

import numpy as np

from oracles import DATA, oracle

PATH = DATA / "student.jsonl"
DFS = (0.5, 1.0, 2.5, 7.0, 40.0, 1e3, 1e6)
SIZES = (1, 2, 3, 4, 5, 6, 10, 25)


def _case(rng, m, df, *, tail, shifted):
    loadings = rng.uniform(0.2, 0.9, (m, 1)) * rng.choice([-1, 1, 1], (m, 1))
    sd = np.exp(rng.uniform(-0.5, 0.5, m))
    loadings, diag = loadings * sd[:, None], (1 - loadings[:, 0] ** 2) * sd**2
    kind = rng.integers(3, size=m)  # an upper limit, a lower one, or both
    centre = sd * (0.5 * rng.normal(size=m) + tail * np.where(kind == 0, -7, 7))
    lower = np.where(kind == 0, -math.inf, centre - 0.8 * sd)
    upper = np.where(kind == 1, math.inf, centre + 0.8 * sd)
    delta = shifted * 1.5 * sd * rng.normal(size=m)
    # The oracle's intervals lose their digits at the smallest scales, which weigh nothing.
    with np.errstate(all="ignore"):
        exact = oracle.student(lower, upper, loadings, diag, df, delta)
    inputs = {"lower": lower, "upper": upper, "loadings": loadings, "diag": diag, "delta": delta}
    return {"m": m, "df": df, "tail": tail, **inputs, **exact}


def generate():
    rng = np.random.default_rng(15)
    for i, m in enumerate(SIZES):
        for j, df in enumerate(DFS):
            tail, shifted = divmod((i + j) % 4, 2)
            yield _case(rng, m, df, tail=bool(tail), shifted=shifted)


def load():
    cases = [json.loads(line) for line in PATH.read_text().splitlines()]
    return [{k: np.array(v) if isinstance(v, list) else v for k, v in c.items()} for c in cases]


if __name__ == "__main__":
    PATH.write_text(
        "".join(json.dumps(case, default=np.ndarray.tolist) + "\n" for case in generate())
    )
