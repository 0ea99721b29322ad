"""Runs the trials, and lays out what they show."""

import argparse
import math

import jax

from smcjax._core.platform import on_accelerator
from smcjax.cli._check import trials
from smcjax.cli._messages import say, tell


def report(args: argparse.Namespace) -> tuple[str, bool]:
    """The tables, and whether every answer is right."""
    key, findings, seconds = jax.random.key(args.seed), list[trials.Finding](), {}
    for name in trials.methods():
        tell(args, f"Checking {name}...")
        findings += trials.of_method(key, name)
    for name in trials.TASKS:
        tell(args, f"Timing {name}...")
        finding, seconds[name] = trials.of_task(key, name)
        findings.append(finding)
    on_cpu = seconds
    if on_accelerator():
        tell(args, "Timing the same on the CPU...")
        on_cpu = trials.seconds_on_cpu(args.seed)
    lines = [f"JAX {jax.__version__} on {jax.devices()[0].device_kind}", ""]
    lines.append(f"{'':43}{'error':>10}{'limit':>8}")
    for each in findings:
        figures = f"{each.error:10.5f}{each.limit:8g}  {'ok' if each.is_right else 'WRONG'}"
        lines.append(f"{each.subject:27}{each.quantity:16}{figures}")
        if each.fault:
            say("error", f"{each.subject}, {each.quantity}: {each.fault}")
    lines += ["", f"{'Seconds, once compiled':27}{'here':>8}{'CPU':>8}{'gain':>8}"]
    for name, here in seconds.items():
        there = on_cpu.get(name, math.nan)
        lines.append(f"{name:27}{here:8.3f}{there:8.3f}{there / here:8.1f}")
    wrong = sum(not each.is_right for each in findings)
    verdict = (
        f"{wrong} of {len(findings)} answers are wrong." if wrong else "All answers are right."
    )
    return "\n".join([*lines, "", verdict, ""]), not wrong
