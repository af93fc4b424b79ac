"""`fmm tune`: calibrates the planner and stores this machine's profile."""

import argparse

from rich.progress import Progress

import fmm_backends as fmm
from fmm_backends.cli.common import INTERRUPTED, device, fail, positive
from fmm_backends.core.planner.problem import HOST, Device
from fmm_backends.machine import profile
from fmm_backends.tuning import cards
from fmm_backends.tuning.calibration import Calibration, Disturbed


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=positive, help="the matrices' base size; 1024 on two cores")
    parser.add_argument("--device", type=device, default=HOST, help="a GPU instead, such as cuda:0")


def main(args: argparse.Namespace) -> int:
    try:
        return _tune_processor(args) if args.device == HOST else _tune_card(args.device)
    except KeyboardInterrupt:
        return fail("interrupted; the profile is unchanged", INTERRUPTED)
    except Disturbed as error:
        return fail(f"nothing is saved, as the machine is too busy: {error}")
    except OSError as error:
        return fail(f"cannot store the profile: {error}")


def _tune_card(wanted: Device) -> int:
    """For torch, and for JAX, which has one set of figures for all its cards."""
    places = wanted, wanted._replace(number=None)
    if not (rigs := [rig for rig in cards.rigs() if rig.place[-1] in places]):
        return fail(f"neither JAX, nor torch with the gpu extra, has {wanted.kind}:{wanted.number}")
    try:
        profile.contents()
    except ValueError as error:
        return fail(f"the profile {profile.stored()} is damaged, as {error}; delete it first")
    tested = [*map(cards.tuned, rigs)]
    for card in tested:
        print(cards.summary(card))
        if card.is_lasting:
            print(f"Saved {profile.save_card(*card)}")
    return int(any(card.fault for card in tested))


def _tune_processor(args: argparse.Namespace) -> int:
    calibration = Calibration(args.size and max(args.size, 16))
    tasks = list(calibration.tasks())
    profile.path().parent.mkdir(parents=True, exist_ok=True)  # fail before the long part
    # The bar has no thread of its own, which would disturb the timings.
    with Progress(transient=True, auto_refresh=False) as progress:
        bar = progress.add_task("", total=len(tasks))
        for done, (title, task) in enumerate(tasks):
            progress.update(bar, description=f"Timing {title}", completed=done, refresh=True)
            task()
    file = profile.save(calibration.rates())
    print(*calibration.notes, f"Saved {file}", sep="\n")
    for dtype in ("float32", "float64"):
        plans = {size: fmm.plan(size, size, size, dtype) for size in (1024, 2048, 4096, 8192)}
        print(f"{dtype} levels:", ", ".join(f"{x.levels} at {size}³" for size, x in plans.items()))
    return 0
