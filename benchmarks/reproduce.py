"""Reproduce the paper's Table 2, Table 3 or figures: `make reproduce-table2` and its siblings.

Runs are kept in outputs/<experiment>/<method>/, so a second call does only what is missing. A variant, with
overrides, has a folder of its own. A part shares the runs of the whole, and names its table after itself.
"""

import argparse
import re
import shutil
import sys
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import joblib
from tqdm import tqdm

from benchmarks import experiments
from jumpcontrol.errors import InputError
from jumpcontrol.experiment.console import plain_warnings, report
from jumpcontrol.experiment.folder import FINISHED, RunFolder, shown
from jumpcontrol.experiment.launch import launch
from jumpcontrol.experiment.overrides import is_for_hydra, normalise
from jumpcontrol.experiment.planning import plan
from jumpcontrol.experiment.signals import Stopped, handled_by, stop_now

_PARTS = {"table2": ("dims", "seeds"), "table3": ("steps", "agents", "seeds"), "figures": ("seeds",)}
# Part of the metric's definition, and easily misread.
_NOTE = "Errors are relative and squared, as in the paper; sd is over seeds."


def reproduce(options: argparse.Namespace) -> int:
    overrides = normalise(options.overrides)
    hydra = [override for override in overrides if is_for_hydra(override)]
    variant = [override.lstrip("+") for override in overrides if not is_for_hydra(override)]
    experiment, seeds = _experiment(options)
    root = Path("outputs", options.experiment, options.method + _suffix(variant)).absolute()
    folders = {case: [RunFolder(root / f"{case}-seed{seed}") for seed in seeds] for case in experiment.cases}
    for case, settings in experiment.cases.items():
        for seed, folder in zip(seeds, folders[case], strict=True):
            common = [f"method={options.method}", "logger=csv", "trainer.threads=1", f"seed={seed}"]
            _prepare(folder, normalise([*common, *settings, *variant]))
    everything = [folder for group in folders.values() for folder in group]
    # The largest come last, and should start first.
    missing = [f for f in reversed(everything) if f.read_metrics()["status"] not in (*FINISHED, "diverged")]
    workers = max(1, min(len(missing), options.jobs[0] if options.jobs else joblib.cpu_count()))
    print(f"{len(missing)} of {len(everything)} runs to do in {shown(root)}, {workers} at a time", flush=True)
    if options.method == "paper" and missing:
        from benchmarks.duration import makespan, seconds_left  # imports Lightning, which takes seconds

        wait = tqdm.format_interval(makespan(seconds_left(missing), workers))
        print(
            f"Training will take about {wait} ([h:]min:s). Stop at any time: the same command goes on.",
            flush=True,
        )
    parallel = ["hydra/launcher=cores", f"hydra.launcher.n_jobs={workers}"] if workers > 1 else []
    launch(root, missing, hydra or parallel)

    outcomes = {case: [folder.read_metrics() for folder in group] for case, group in folders.items()}
    setting = " ".join([f"method={options.method}", *variant])
    caption = f"{options.experiment}: {setting}, seeds {', '.join(map(str, seeds))}. {_NOTE}"
    table = replace(experiment.table(outcomes), caption=caption)
    parts = [
        f"{key}{'_'.join(map(str, part))}" for key in _PARTS[options.experiment] if (part := getattr(options, key))
    ]
    files = table.write(root, "-".join([options.experiment, *parts]))
    print(f"\n{table.text()}\n\ntable: {shown(files[0])}, .csv, .tex")
    if options.experiment == "figures":
        _collect_figures(everything, root / "figures")
    return 0 if all(folder.is_finished for folder in everything) else 1


def _experiment(options: argparse.Namespace) -> tuple[experiments.Experiment, list[int]]:
    if options.experiment == "figures":
        return experiments.figures(options.method), options.seeds or [0]
    seeds = options.seeds or [0, 1, 2]
    if options.experiment == "table2":
        return experiments.table2(options.dims or list(experiments.TABLE2)), seeds
    agents, steps = options.agents or list(experiments.TABLE3[100]), options.steps or list(experiments.TABLE3)
    return experiments.table3(options.method, agents, steps), seeds


def _suffix(variant: list[str]) -> str:
    text = " ".join(variant)
    return text and f"-{re.sub(r'[^A-Za-z0-9_.]+', '-', text)[:60]}-{zlib.crc32(text.encode()):08x}"


def _prepare(folder: RunFolder, overrides: list[str]) -> None:
    config = plan(overrides).config
    if not folder.holds_a_run:
        folder.start(config)
        return
    earlier = folder.read_config()
    for old, new in ((earlier.method, config.method), (earlier.problem or {}, config.problem or {})):
        for key in old.keys() & new.keys():
            if old[key] != new[key]:
                raise InputError(f"{folder} was run with {key}={old[key]}, which is now {new[key]}: delete the folder")


def _collect_figures(folders: list[RunFolder], target: Path) -> None:
    target.mkdir(exist_ok=True)
    for folder in folders:
        for figure in folder.figures.glob("*.png"):
            shutil.copyfile(figure, target / f"{folder.path.name}-{figure.name}")
    print(f"figures: {shown(target)}")


def numbers(text: str) -> list[int]:
    return list(dict.fromkeys(int(word) for word in text.replace(",", " ").split()))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=list(_PARTS))
    parser.add_argument("overrides", nargs="*", help="for every run, such as iterations=100")
    parser.add_argument("--method", choices=["generator", "paper"], default="generator")
    for name in ("seeds", "dims", "agents", "steps"):
        parser.add_argument(f"--{name}", type=numbers, default=[], help="such as 1,5; by default the paper's")
    parser.add_argument("--jobs", type=numbers, default=[], help="runs at a time; by default one for each core")
    try:
        with plain_warnings(), handled_by(stop_now):
            return reproduce(parser.parse_intermixed_args(arguments))
    except (InputError, OSError) as error:
        return report(error)
    except Stopped as stop:
        print("stopped: the same command goes on from here", file=sys.stderr)
        return 128 + stop.number


if __name__ == "__main__":
    sys.exit(main())
