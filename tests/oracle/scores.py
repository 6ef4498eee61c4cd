"""The criterion and the targets of a stack of designs, over every scenario."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from oracle.constraints import together
from oracle.correlation import FIELD_CRITERIA, entropy, kriging
from oracle.designs import candidates, fillings, settings, stacked, taken
from oracle.information import STEP, analysed_runs, fits, information, responses, scenarios, terms
from oracle.layouts import is_crossed
from oracle.vocabulary import FORMULAS, evaluated

ALPHA = 0.05


@dataclass(frozen=True)
class Scores:
    value: np.ndarray  # (designs,): infinite where a design can't estimate what the model names
    figures: dict  # for each kind of target, the lowest and the highest that the design may be said to reach


def region(keys):
    """Its points, and the share of each."""
    if "region" in keys:
        rows = [[point] for point in keys["region"]]
    else:
        unknown = keys.get("unknown", {})
        rows = [[one for run in settings(keys, row) for one in fillings(run, unknown)] for row in candidates(keys)]
    shares = np.array([1 / len(row) for row in rows for _ in row])
    return taken(stacked([point for row in rows for point in row]), 0), shares / shares.sum()


def named(keys, parameters):
    """The criterion's letter, the combinations that it reads as columns, and their shares."""
    criterion = keys["criterion"]
    names = terms(keys)
    if criterion in ("I", "G"):
        points, shares = region(keys)
        each = responses(keys, points, parameters)
        return criterion, np.vstack([one.gradient for one in each]).T, np.tile(shares, len(each)) / len(each)
    if isinstance(criterion, str):
        return criterion, np.eye(len(names)), 1
    ((letter, own),) = criterion.items()
    if letter == "c" and isinstance(own, str):
        slopes = [evaluated(own, parameters | {name: parameters[name] + STEP}).imag / STEP.imag for name in names]
        return letter, np.array(slopes)[:, None], 1
    if letter == "c":
        return letter, np.array([[own.get(name, 0)] for name in names]), 1
    return letter, np.eye(len(names))[:, [names.index(name) for name in own]], 1


class Covariances:
    def __init__(self, matrices, size):
        eigenvalues, vectors = np.linalg.eigh(matrices)
        is_null = eigenvalues < 1e-12 * size[:, None]
        self.inverse = vectors / np.where(is_null, np.inf, eigenvalues)[:, None] @ vectors.mT
        self.null = vectors * is_null[:, None]

    def of(self, combinations):
        """Their covariance, and whether they can be estimated."""
        lost = np.abs(self.null.mT @ combinations).max(axis=(1, 2))
        return combinations.T @ self.inverse @ combinations, lost < 1e-7


def criterion_value(letter, covariance, shares):
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    if letter in "AcI":
        return (variances * shares).sum(axis=1)
    if letter == "G":
        return variances.max(axis=1)
    eigenvalues = np.linalg.eigvalsh(covariance)
    if letter == "D":
        return np.exp(np.log(eigenvalues).mean(axis=1))
    return eigenvalues[:, -1] if letter == "E" else 1 / (1 / eigenvalues).mean(axis=1)


def risk(keys, values, letter):
    if keys.get("risk") == "worst_case":
        return np.max(values, axis=0)
    if letter == "D" and isinstance(keys.get("parameters"), list):
        return np.exp(np.log(values).mean(axis=0))
    return np.mean(values, axis=0)


def freedom(keys, runs, parameters, term):
    """The fewest and the most degrees of freedom that the test of this term may be given.

    They differ where the manual leaves them to an approximation.
    """
    count = len(runs["x"])
    levels = keys.get("blocks", {})
    has_known_noise = keys.get("family") in ("binomial", "poisson")
    matrix = np.concatenate([one.gradient / one.slope[..., None] for one in responses(keys, runs, parameters)], axis=1)
    most = np.full(count, np.inf if has_known_noise else matrix.shape[1] - matrix.shape[2])
    if not levels:
        return most, most
    if "mean" in keys:
        return np.zeros(count), most

    def rank(*parts):
        return np.linalg.matrix_rank(np.concatenate(parts, axis=2), 1e-8)

    column = matrix[..., terms(keys).index(term)]
    others = np.delete(matrix, terms(keys).index(term), axis=2)
    if has_known_noise:  # Only a term that can't be estimated within the blocks has an error to estimate.
        every = [together(runs[name]) for name in levels]
        return np.where(rank(matrix, *every) > rank(others, *every), most, 0), most
    if len({"by" in level for level in levels.values()}) > 1 or is_crossed(keys) or {"sites", "ovens"} <= {*levels}:
        return np.zeros(count), most
    blocks = [np.zeros((*column.shape, 1)), *(1.0 * together(runs[name]) for name in levels)]
    blocks.append(np.eye(column.shape[1]) + blocks[0])
    low, high = np.zeros(count), np.zeros(count)
    for outer, own in zip(blocks[-2::-1], blocks[:0:-1], strict=True):
        is_constant = (own <= together(column)).all(axis=(1, 2))
        is_within = rank(matrix, outer) > rank(others, outer)
        exact = rank(matrix, own) - rank(matrix, outer)
        low = np.where(is_constant, np.where(is_within, exact, 0), low)
        high = np.where(is_constant, np.where(is_within, exact, most), high)
    return low, high


def power(noncentrality, freedom):
    """Of a two-sided test of one coefficient."""
    root, limit = np.sqrt(noncentrality), stats.norm.isf(ALPHA / 2)
    counts, places = np.unique(np.clip(freedom, 1, 1000), return_inverse=True)
    critical = stats.f.isf(ALPHA, 1, counts)[places]
    by_f = 1 - np.nan_to_num(special.ncfdtr(1, counts[places], np.minimum(noncentrality, 1e6), critical))
    return np.where(freedom == np.inf, special.ndtr(root - limit) + special.ndtr(-root - limit), by_f * (freedom > 0))


def power_range(keys, designs, term, variances):
    """`variances` has the coefficient's in each scenario. Without a prior, the power is that of their risk."""
    every = scenarios(keys)
    if not isinstance(keys.get("parameters"), list):
        variances = risk(keys, variances, "c")
    effect = keys["targets"]["power"].get("effect")
    sizes = np.array([[effect * keys.get("noise", 1) if effect else one.parameters[term]] for one in every])
    each = [freedom(keys, analysed_runs(keys, designs, one), one.parameters, term) for one in every]
    ends = np.min(each, axis=(0, 1)), np.max(each, axis=(0, 1))
    return tuple(-risk(keys, -power(sizes**2 / variances, end), "c") for end in ends)


def checks(keys, designs):
    """The degrees of freedom for pure error and for lack of fit, by rank."""
    models = [fit for fit, _ in fits(keys)]
    runs = analysed_runs(models[0], designs, scenarios(models[0])[0])
    texts = [fit.get("formula") or fit["mean"] for fit in models]
    alike = np.all([together(runs[name]) for name in ("x", "z", "kind") if name in " ".join(texts)], axis=0)
    blocks = [together(runs[name]) for name in keys.get("blocks", {})]

    def left(matrix, loadings=1):
        return alike.shape[1] - np.linalg.matrix_rank(
            np.concatenate([matrix, *(one * loadings for one in blocks)], 2), 1e-8
        )

    pure = left(1.0 * alike)
    errors = []
    for fit in models:
        draws = [one.parameters for one in scenarios(fit)]
        centre = {name: np.median([one[name] for one in draws]) for name in draws[0]}
        (own,) = responses(fit, runs, centre)
        is_regular = Covariances(*information(fit | {"prior": 0}, runs, centre)).of(np.eye(len(terms(fit))))[1]
        errors.append(np.where(is_regular, left(own.gradient, own.slope[..., None]), -1))
    return {"pure_error": (pure, pure), "lack_of_fit": (np.min(errors, axis=0) - pure,) * 2}


def field_value(keys, designs):
    def trend(runs):
        columns = [evaluated(term, runs) for term in FORMULAS.get(keys.get("formula"), [])]
        return np.stack([runs["x"], *columns], axis=-1)[..., 1:]

    runs = analysed_runs(keys, designs, scenarios(keys)[0])
    return entropy(keys, runs) if keys["criterion"] == "entropy" else kriging(keys, runs, region(keys)[0], trend)


def scored(keys, designs):
    if keys["criterion"] in FIELD_CRITERIA:
        return Scores(value := field_value(keys, designs), {"value": (value, value)})
    each = [scored_alone(fit, designs, is_whole="models" in keys) for fit, _ in fits(keys)]
    value = each[0].value
    if "models" in keys:
        value = np.exp(np.average(np.log([one.value for one in each]), axis=0, weights=[w for _, w in fits(keys)]))
    if "potential" in keys:  # Targets are for the formula alone.
        value = scored_alone(keys | {"targets": {}}, designs).value
        value = np.where(
            np.isfinite(each[0].value) | (not {"power", "standard_error"} & {*keys.get("targets", {})}), value, np.inf
        )
    figures = checks(keys, designs) if {"pure_error", "lack_of_fit"} & {*keys.get("targets", {})} else {}
    return Scores(value, each[0].figures | figures | {"value": (value, value)})


@np.errstate(all="ignore")
def scored_alone(keys, designs, is_whole=False):
    """Where it `is_whole`, a design must estimate every term."""
    targets = keys.get("targets", {})
    names = terms(keys)
    is_whole |= "power" in targets
    needed = [names.index(term) for term in (names if is_whole else targets.get("standard_error", []))]
    values, variances = [], []
    for scenario in scenarios(keys):
        covariances = Covariances(*information(keys, analysed_runs(keys, designs, scenario), scenario.parameters))
        letter, combinations, shares = named(keys, scenario.parameters)
        covariance, is_estimable = covariances.of(combinations)
        is_estimable &= covariances.of(np.eye(len(names))[:, needed])[1] if needed else True
        values.append(np.where(is_estimable, criterion_value(letter, covariance, shares), np.inf))
        variances.append(np.diagonal(covariances.inverse, axis1=1, axis2=2))
    value = risk(keys, values, letter)
    figures = {"value": (value, value)}
    for term in targets.get("standard_error", []):
        figures["standard_error"] = (np.sqrt(risk(keys, np.array(variances)[..., names.index(term)], "c")),) * 2
    for term in targets.get("power", {}).get("terms", []):
        figures["power"] = power_range(keys, designs, term, np.array(variances)[..., names.index(term)])
    return Scores(value, figures)


def meets_targets(keys, scores, room):
    """Whether each design surely does, and whether it may, if a figure can be off by the share `room`."""
    surely = possibly = np.isfinite(scores.value)
    for kind, asked in keys.get("targets", {}).items():
        low, high = scores.figures[kind]
        low, high = low * (1 - room), high * (1 + room)
        if kind in ("pure_error", "lack_of_fit"):
            surely, possibly = (one & (scores.figures[kind][0] >= asked) for one in (surely, possibly))
        elif kind == "power":
            surely, possibly = surely & (low >= asked["at_least"]), possibly & (high >= asked["at_least"])
        else:
            limit = asked if kind == "value" else min(asked.values())
            surely, possibly = surely & (high <= limit), possibly & (low <= limit)
    return surely, possibly
