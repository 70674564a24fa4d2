"""Bringing a checkpoint of an older format up to the present one, in memory."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from rl_rare.envs.molecules.molecule import Molecule
from rl_rare.envs.storage import packed
from rl_rare.envs.system import System
from rl_rare.training.exploring.lattice import Lattice

State = dict[str, Any]


def migrated(contents: State) -> State:
    if contents["format"] == 1:
        contents = contents | {"format": 2, "learner": _learner(contents["learner"])}
        if warm := contents.get("warm"):
            contents["warm"] = warm | {"state": _learner(warm["state"])}
    if contents["format"] == 2:  # what format 3 adds to a molecule's stages has defaults
        contents = contents | {"format": 3, "learner": _with_classes(contents.get("learner"))}
        if warm := contents.get("warm"):
            contents["warm"] = warm | {"state": _with_classes(warm["state"])}
        if contents["kind"] == "scan":
            molecular = "molecule" in (contents["origin"]["definition"] or {})
            unit = (Molecule if molecular else System).thermal_keys.get(contents.get("over", "s"))
            contents |= {"kT_per_value": unit, "keeps_arrivals": molecular}
        if (env := contents["origin"]["env"])["name"] == "dimer":
            contents = _on_formula_features(contents, env["dt"])
    return contents


def _on_formula_features(part: Any, dt: float) -> Any:
    """The dimer's features were a torch function, whose directions are 1/dt times as long."""
    if isinstance(part, list):
        return [_on_formula_features(each, dt) for each in part]
    if not isinstance(part, dict):
        return part
    each = part.items()
    return {k: x / dt if k == "force.unit" else _on_formula_features(x, dt) for k, x in each}


def _with_classes(learner: State | None) -> State | None:
    """Format 2 named the classes of a molecule's stages alone."""
    if learner is None or "question" not in learner:
        return learner
    question, directions = dict(learner["question"]), learner.get("directions")
    if "ensemble" in question:
        question["ensemble"] = question["ensemble"] | {"class": "Ensemble"}
    if "landscape" in question:
        question["landscape"] = _with_cells(question["landscape"])
    if directions:
        names = "class", "weights", "offsets", "periods", "actions"
        directions = dict(zip(names, ["Directions", *directions], strict=True))
    return learner | {"question": question, "directions": directions}


def _with_cells(old: State) -> State:
    """Format 2 had ellipsoids for cores. Each is one cell, from 0 to 1 in its squared radius."""
    lattice, wells = Lattice(np.zeros(1), np.ones(1), np.zeros(1)), []
    cell = packed({"lattice": lattice, "cells": lattice.locate(np.array([[0.5]]))[0]})
    for centre, inverse_radii, states, correlation in old["wells"]:
        radius = {"class": "SquaredRadius", "centre": centre, "inverse_radii": inverse_radii}
        core = {"class": "Core", "coordinates": radius} | cell
        times = {"correlation": correlation, "between_marks": 2 * correlation}
        times["burn_in"] = old["burn_in"]
        wells.append({"class": "Well", "core": core, "states": states} | times)
    kept = {name: old[name] for name in ("burn_in", "warnings")}
    return {"class": "Landscape", "wells": wells, "legs": None} | kept


def _learner(old: State | None) -> State | None:
    """Format 1 had one learner for a horizon, and another for the long-time limit."""
    if old is None:
        return None
    if "candidates" in old:
        done, question = old["updates"] >= old["planned_updates"], _horizon(old)
    else:
        done, question = old["done"], _long_time(old)
    return {"updates": old["updates"], "done": done, "capped": old["capped"], "question": question}


def _horizon(old: State) -> State:
    budget = old["budget"]
    steps = old["updates"] * budget["paths"] * budget["steps"]
    trainers = []
    for candidate in old["candidates"]:
        # The value was learnt from rewards that were not centred, which is a mean of zero.
        means = torch.zeros(budget["steps"], dtype=torch.float64) if old["updates"] else None
        curriculum = {"shaping": candidate["shaping"], "mean_observables": means}
        kept = {name: value for name, value in candidate.items() if name != "shaping"}
        planned = max(old["next_review"], old["updates"] + 1)
        trainers.append(kept | {"steps": steps, "planned": planned, "curriculum": curriculum})
    other_steps = old["env_steps"] - steps * len(trainers)
    kept = {name: old[name] for name in ("bound", "stages", "guide")}
    return kept | {"steps": other_steps, "paths": budget["paths"], "trainers": trainers}


def _long_time(old: State) -> State:
    saved, pilot, plan = old["trainer"], old["trainer"]["pilot"], old["trainer"]["plan"]
    ensemble = {name: saved[name] for name in ("wells", "states", "correlation")}
    ensemble |= {name: pilot[name] for name in ("other_wells", "heat", "gentle_s")}
    ensemble["undriven_correlation"] = pilot["correlation"]
    trainer = {name: saved[name] for name in ("steps", "basis", "approximator")}
    if "optimizer" in saved:
        axes = saved["basis"]["axes"] if saved["basis"] else []
        trainer |= {
            "heat": 1.0,
            "box": [[axis["low"], axis["high"]] for axis in axes],
            "visited": plan["visited"] or None,
            "refinement": 0.5,
            "optimizer": saved["optimizer"],
            "planned": plan["planned"],
            "curriculum": {
                "first_s": plan["start_s"],
                "ramp": plan["ramp"],
                "gains": plan["gains"],
            },
        }
    else:
        trainer |= plan if "mean_reward" in plan else {"plan": plan}
    return {"steps": old["other_steps"], "ensemble": ensemble, "trainers": [trainer]}
