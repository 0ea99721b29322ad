"""`python -m benchmarks.waits MODEL TASK...` prints each task's seconds and compilations as JSON.

It runs in a cold process, with whichever smcjax the working directory holds.
"""

import json
import resource
import statistics
import sys
import time

import jax

import smcjax as smc
from benchmarks.waits import MODELS, Work

IMPORTED = time.perf_counter()
COMPILED: list[str] = []
# Later calls are timed so many times.
REPEATS = 5


def _note(event: str, seconds: float, **details: object) -> None:
    if event.endswith("backend_compile_duration"):
        COMPILED.append(str(details.get("fun_name")))


def fit(work: Work, **options):
    return smc.fit(jax.random.key(0), work.model, work.start, work.ys, **work.options | options)


def timed(call) -> dict:
    """The seconds of `call`, and the number of programs that it compiled."""
    before, start = len(COMPILED), time.perf_counter()
    call()
    return {"seconds": time.perf_counter() - start, "compiled": len(COMPILED) - before}


def later(call) -> dict:
    return {"seconds": statistics.median(timed(call)["seconds"] for _ in range(REPEATS))}


def window(work: Work) -> dict:
    """Refits to the first 500, 505, ... steps."""
    lengths, memory = 0, []
    for length in range(500, 1000, 5):
        lengths += bool(timed(lambda n=length: fit(work._replace(ys=work.ys[:n])))["compiled"])
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10)
    # 821 steps are padded the most, and 820 not at all.
    most, none = (later(lambda n=n: fit(work._replace(ys=work.ys[:n]))) for n in (821, 820))
    return {"lengths": lengths, "memory": memory, "padding": most["seconds"] / none["seconds"]}


def main(name: str, *tasks: str) -> None:
    """Fits the model, and then does each of `tasks`."""
    jax.monitoring.register_event_duration_secs_listener(_note)
    make, found = MODELS[name], []
    work = make()
    if tasks == ("window",):
        return print(json.dumps({"window": window(work)}))
    times = {"first": timed(lambda: found.append(fit(work)))}
    times["first"]["since imports"] = time.perf_counter() - IMPORTED
    inputs = work.options.get("inputs")

    def smooth():
        call = jax.random.key(0), work.model, found[0].params, work.ys, found[0].method
        return jax.block_until_ready(smc.smooth(*call, inputs=inputs))

    calls = {
        "later": lambda: later(lambda: fit(work)),
        "smooth": lambda: timed(smooth),
        "later smooth": lambda: later(smooth),
        "same": lambda: timed(lambda: fit(make())),
        "numbers": lambda: timed(lambda: fit(make(1.1))),
        "held": lambda: timed(lambda: fit(work, **work.held)),
        "edit": lambda: timed(lambda: fit(make(overdispersed=True))),
    }
    return print(json.dumps(times | {task: calls[task]() for task in tasks}))


main(*sys.argv[1:])
