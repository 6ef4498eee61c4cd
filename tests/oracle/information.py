"""M = X' V^-1 X for a stack of designs, in one scenario, with dense matrices on the scale of the response."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from oracle.constraints import changes, together
from oracle.correlation import regular_covariance
from oracle.designs import candidates, levels_of, settings, stacked
from oracle.vocabulary import FORMULAS, INVERSE_LINKS, USUAL_LINKS, VARIANCES, evaluated

STEP = 1e-30j  # a complex step gives derivatives to the last digit


@dataclass(frozen=True)
class Scenario:
    parameters: dict
    cells: dict  # (row, column) -> the value of an unknown cell


@dataclass(frozen=True)
class Response:
    gradient: np.ndarray  # (..., runs, terms): of the mean
    variance: np.ndarray  # (..., runs): at a weight and a noise of 1
    slope: np.ndarray  # (..., runs): of the mean in a block's effect
    mean: np.ndarray  # (..., runs)
    slopes: dict  # of the mean, in each name that `random` may have


def scenarios(keys):
    """They are equally likely."""
    draws = keys.get("parameters", {})
    unknown = keys.get("unknown", {})
    places = [(row["row"], name) for row in candidates(keys) for name in unknown if np.isnan(row[name])]
    every = [
        dict(zip(places, one, strict=True)) for one in itertools.product(*(levels_of(unknown[n]) for _, n in places))
    ]
    return [Scenario(draw, cells) for draw in (draws if isinstance(draws, list) else [draws]) for cells in every]


def fixed_levels(keys):
    return [name for name, level in keys.get("blocks", {}).items() if level.get("variance") == "fixed"]


def terms(keys):
    if "mean" in keys:
        return ["a", "b"]
    own = [term for term in FORMULAS[keys["formula"]] if term != "Intercept" or not fixed_levels(keys)]
    return own + ([keys["potential"]["terms"]] if "potential" in keys else [])


def fits(keys):
    """The models that may be fitted, each with its weight."""
    shared = {key: one for key, one in keys.items() if key not in ("models", "potential")}
    each = keys.get("models", {"": {}}).values()
    return [(shared | {key: own[key] for key in own if key != "weight"}, own.get("weight", 1)) for own in each]


def column(keys, term, runs):
    """A potential term reads its factor from -1 to 1."""
    if term == keys.get("potential", {}).get("terms"):
        values = [run["x"] for row in candidates(keys) for run in settings(keys | {"where": []}, row)]
        runs = runs | {"x": (2 * runs["x"] - min(values) - max(values)) / np.ptp(values)}
    return evaluated(term, runs)


def responses(keys, runs, parameters):
    family = keys.get("family", "normal")
    if "formula" in keys:
        inverse_link = INVERSE_LINKS[keys.get("link", USUAL_LINKS[family])]
        predictor = sum(parameters.get(term, 0) * evaluated(term, runs) for term in FORMULAS[keys["formula"]])
        slope = inverse_link(predictor + STEP).imag / STEP.imag
        matrix = np.stack([column(keys, term, runs) for term in terms(keys)], axis=-1)
        slopes = {term: slope * evaluated(term, runs) for term in terms(keys)}
        level = inverse_link(predictor)
        return [Response(slope[..., None] * matrix, VARIANCES[family](level), slope, level, slopes)]
    found = []
    for mean in keys["mean"].values() if isinstance(keys["mean"], dict) else [keys["mean"]]:
        moved = [evaluated(mean, runs | parameters | {term: parameters[term] + STEP}) for term in terms(keys)]
        level = evaluated(mean, runs | parameters)
        # A block's effect is on the scale of the family's usual link.
        slope = level if USUAL_LINKS[family] == "log" else VARIANCES[family](level)
        slopes = {term: one.imag / STEP.imag for term, one in zip(terms(keys), moved, strict=True)}
        gradient = np.stack([*slopes.values()], axis=-1)
        slopes |= {f"log({term})": parameters[term] * slopes[term] for term in terms(keys)}
        found.append(Response(gradient, VARIANCES[family](level), slope, level, slopes))
    return found


def analysed_runs(keys, designs, scenario):
    """With the unknown cells filled, the completed runs added, and a column of labels for every level."""
    runs = dict(designs)
    for (row, name), cell in scenario.cells.items():
        runs[name] = np.where(runs["row"] == row, cell, runs[name])
    levels = keys.get("blocks", {})
    runs |= {name: changes(runs[level["reset"]]) for name, level in levels.items() if "reset" in level}
    if "completed" in keys:
        earlier = stacked(keys["completed"])
        earlier |= {name: -earlier[name] for name, level in levels.items() if "by" not in level}  # blocks of their own
        runs = {name: np.hstack([runs[name], own.repeat(len(runs[name]), axis=0)]) for name, own in earlier.items()}
    return runs | {name: runs[level["by"]] for name, level in levels.items() if "by" in level}


def noise_unit(keys):
    return 1 if isinstance(keys.get("noise", ""), str) else keys["noise"]


def own_errors(keys, runs, response):
    noise = evaluated(keys.get("noise", 1), runs | {"mean": response.mean}) / noise_unit(keys)
    deviations = noise * np.sqrt(response.variance / evaluated(keys.get("weight", 1), runs))
    return deviations[:, :, None] * regular_covariance(keys, runs) * deviations[:, None]


def shared(runs, response, level):
    """Z Z', where Z has a column for each block."""
    return together(runs[level]) * response.slope[:, :, None] * response.slope[:, None, :]


def random_blocks(keys, runs, response):
    levels = {name: level for name, level in keys.get("blocks", {}).items() if name not in fixed_levels(keys)}
    return sum(
        level.get("variance", "random" not in level) * shared(runs, response, name) for name, level in levels.items()
    )


def random_slopes(keys, runs, response):
    """Only for one response, since they would tie several together."""
    each = [(name, *one) for name, level in keys.get("blocks", {}).items() for one in level.get("random", {}).items()]
    parts = (
        variance * shared(runs, replace(response, slope=response.slopes[term]), name) for name, term, variance in each
    )
    return sum(parts) / noise_unit(keys) ** 2


ERRORS = [own_errors, random_blocks, random_slopes]  # V is their sum, times the square of the noise's unit


def information(keys, runs, parameters):
    """(designs, terms, terms), and the size of each M before fixed blocks take their part."""
    total = keys.get("prior", 0) * np.eye(len(terms(keys)))
    if "potential" in keys:
        total = total.astype(float)
        total[-1, -1] = keys["potential"].get("sd", noise_unit(keys)) ** -2
    size = 0
    for response in responses(keys, runs, parameters):
        root = np.linalg.cholesky(noise_unit(keys) ** 2 * sum(error(keys, runs, response) for error in ERRORS))
        matrix = np.linalg.solve(root, response.gradient)
        size = size + np.square(matrix).sum(axis=(1, 2))
        if fixed := [together(runs[name]) * response.slope[:, :, None] for name in fixed_levels(keys)]:
            blocks = np.linalg.solve(root, np.concatenate(fixed, axis=2))
            matrix = matrix - blocks @ np.linalg.pinv(blocks, 1e-10) @ matrix
        total = total + matrix.mT @ matrix
    return total, size
