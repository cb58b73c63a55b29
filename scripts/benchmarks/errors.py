"""The estimate of the error against the true one, and what it and the warning about sharp fields cost."""

import time
from unittest.mock import patch

from harness import serve, table, timed
from known_answers import PROBLEMS, cap, decay, front, scanned, screened, spin, wave

import rbfloi_par as rl
from rbfloi_par.timestepping.sharpness import SharpnessCheck

LARGER = {
    "heat": lambda: decay(20_000, 12),
    "heat, fixed steps": lambda: decay(10_000, 12, scheme="bdf2", steps=100),
    "rim": lambda: cap(20_000, held=False),
    "scan": lambda: screened("sphere", lambda: scanned(20_000, 0.003)),
    "front": lambda: front(2.0, n=10_000),
    "wave": lambda: wave(10_000, 12),
    "transport": lambda: spin(6000, "rk4"),
}


def accuracy(name):
    run, exact = PROBLEMS[name]()
    result = run(estimate_error=True)
    ops = rl.Operators(result.surface, 1)
    error = ops.norm(result.fields["u"] - exact) / ops.norm(exact)
    return {"problem": name, "error": error, "estimate over error": result.errors["u"] / error}


def cost(name):
    """Each run assembles its own operators."""
    looking = []
    look = SharpnessCheck.after_step

    def timed_look(check, run):
        start = time.perf_counter()
        look(check, run)
        looking.append(time.perf_counter() - start)

    with patch.object(SharpnessCheck, "after_step", timed_look):
        plain = timed(LARGER[name]()[0], repeats=1)[0]
    run = LARGER[name]()[0]
    both = timed(lambda: run(estimate_error=True), repeats=1)[0]
    return {
        "problem": name,
        "seconds": plain,
        "with the estimate": both / plain,
        "warning": f"{sum(looking) / plain:.1%}",
    }


def main():
    table("Estimates", [accuracy(name) for name in PROBLEMS])
    table("Cost of estimates", [cost(name) for name in LARGER])


if __name__ == "__main__":
    serve(globals())
