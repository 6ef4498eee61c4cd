"""Seeded random models with made-up data. Each feature adds its own keys to those of the features before it."""

from contextlib import suppress

import numpy as np

from oracle import layout_features
from oracle.constraints import allowed, by_level, spent
from oracle.designs import TooManyDesignsError, candidates, every_design, filled_levels, settings, stacked, taken
from oracle.information import fits, scenarios, terms
from oracle.layouts import as_typed
from oracle.scores import meets_targets, scored
from oracle.vocabulary import FORMULAS, evaluated, limits, number, pick, variance

MOST_SCORED = 12_000  # designs x scenarios
ATTEMPTS = 500
KEPT_WITHOUT_A_DESIGN = 0.25
FEATURES = {}  # name -> (function, its chance), in the order in which they apply


def feature(chance):
    def register(function):
        FEATURES[function.__name__] = function, chance
        return function

    return register


def random_row(rng, position):
    # Some tables repeat their settings, as holds and singular designs need.
    row = {"x": pick(rng, 0.5, 1.0, 2.0, number(rng)), "z": pick(rng, 0.5, 1.5, number(rng), number(rng))}
    row |= {"w": number(rng), "price": int(rng.integers(1, 9)), "kind": "ab"[position % 2]}
    return row | {"site": "pqr"[position % 3 if position < 2 else rng.integers(3)], "pair": position * 2 // 3}


def plain_model(rng, rows):
    table = [random_row(rng, position) for position in range(rows)]
    return {"experiments": table, "formula": pick(rng, *FORMULAS), "criterion": "D", "select": int(rng.integers(3, 7))}


def table(keys):
    """Empty for a model of factors, to which features of a table don't apply."""
    return keys.get("experiments", [])


@feature(0.2)
def factors(keys, rng):
    x = pick(rng, [0.5, 1.0, 2.0], {"between": [0.5, 2.0], "step": 0.75})
    keys["factors"] = {"x": x, "kind": ["a", "b"]} if "kind" in keys["formula"] else {"x": x, "z": [0.5, 1.5]}
    del keys["experiments"]


feature(0.15)(layout_features.units)
feature(0.05)(layout_features.varieties)


def other_column(keys):
    return [*keys["factors"]][-1] if "factors" in keys else "site"


@feature(0.5)
def repeats(keys, rng):
    keys["repeats"] = pick(rng, 2, 3, "unlimited")


@feature(0.15)
def group(keys, rng):
    if table(keys):
        keys |= {"group": "pair", "select": int(rng.integers(2, 5))}


@feature(0.15)
def curve(keys, rng):
    if "z" in candidates(keys)[0]:
        keys.pop("formula", None)
        keys["mean"] = pick(rng, "exp(a*x) + b*z", "a*x/(b + x) + z", "1/(1 + exp(b*z - a*x))")
        keys["parameters"] = {"a": number(rng, 0.4, 1.2), "b": number(rng, 0.4, 1.2)}


@feature(0.1)
def responses(keys, rng):
    curve(keys, rng)
    if "mean" in keys:
        keys["mean"] = {"first": keys["mean"], "second": "exp(-a*z - b*x)"}


@feature(0.2)
def outcome(keys, rng):
    if "mean" in keys:
        keys["family"] = pick(rng, "poisson", "gamma", "binomial" if "1/(1 +" in str(keys["mean"]) else "poisson")
        return
    keys |= pick(
        rng, *({"family": one} for one in ("poisson", "binomial", "gamma")), {"family": "binomial", "link": "cloglog"}
    )
    keys["parameters"] = {term: pick(rng, -1, 1) * number(rng, 0.1, 0.4) for term in FORMULAS[keys["formula"]]}


@feature(0.2)
def prior(keys, rng):
    if "parameters" not in keys:
        pick(rng, curve, outcome)(keys, rng)
    if guesses := keys.get("parameters"):
        draws = range(rng.integers(2, 4))
        keys["parameters"] = [
            {name: round(one * number(rng, 0.5, 1.5), 3) for name, one in guesses.items()} for _ in draws
        ]


@feature(0.2)
def noise(keys, rng):
    if "family" not in keys:
        keys["noise"] = number(rng, 0.3, 3)


@feature(0.15)
def varying_noise(keys, rng):
    if "family" not in keys:
        keys["noise"] = pick(rng, "1 + 2*x", *["sqrt(0.3 + 0.2*mean^2)"] * 2 * ("mean" in keys))


@feature(0.2)
def weight(keys, rng):
    keys["weight"] = pick(rng, "w", "1 + 2*x") if table(keys) else "1 + 2*x"


def blank(keys, rng, key, column, values):
    if table(keys):
        for row in rng.choice(len(table(keys)), rng.integers(1, 3), replace=False):
            table(keys)[row][column] = None
        keys[key] = {column: values}


@feature(0.2)
def impute(keys, rng):
    blank(keys, rng, "impute", "x", pick(rng, {"one_of": [0.5, 2.0]}, {"between": [0.5, 2.0], "step": 0.75}))


@feature(0.15)
def unknown(keys, rng):
    if "z" in str(keys.get("formula", keys.get("mean"))):
        blank(keys, rng, "unknown", "z", {"one_of": [0.113, 2.317]})


@feature(0.3)
def worst_case(keys, rng):
    if len(scenarios(keys)) > 1:
        keys["risk"] = "worst_case"


@feature(0.15)
def where(keys, rng):
    if table(keys):
        keys["where"] = [pick(rng, "x + w <= 3", "x <= 1 or price <= 5")]
    elif "z" in keys["factors"]:
        keys["where"] = [pick(rng, "x + z <= 3", "x <= 1 or z <= 1")]


@feature(0.2)
def size_range(keys, rng):
    keys["select"] = {"at_least": int(rng.integers(1, 3)), "at_most": limits(keys["select"])[1]}


@feature(0.2)
def sites(keys, rng):
    if table(keys):
        keys["blocks"] = {"sites": {"by": "site", "variance": variance(rng)}}


@feature(0.4)
def blocks(keys, rng):
    runs = limits(keys["select"])[1]
    even = [{"count": runs // size, "size": size} for size in (2, 3) if runs % size == 0 and runs > size]
    uneven = [{"sizes": [runs - runs // 2, runs // 2]}, {"count": 2}, {"size": {"at_most": 3}, "count": {"at_most": 3}}]
    shape = pick(rng, *even, *even, *uneven, {"size": {"at_least": 2}}, {})
    keys.setdefault("blocks", {})["day"] = shape | {"variance": variance(rng)}


@feature(0.25)
def nested(keys, rng):
    if filled_levels(keys) and "sizes" not in keys["blocks"]["day"]:
        shape = pick(rng, {"size": {"at_most": 2}}, {"count": 3}, {"count": {"at_most": 3}})
        keys["blocks"]["load"] = shape | {"variance": pick(rng, 0.5, 2)}


@feature(0.4)
def hold(keys, rng):
    if levels := filled_levels(keys):
        level = pick(rng, *levels.values())
        if level["variance"] != "fixed":
            level["hold"] = [pick(rng, "x", "kind" if table(keys) else other_column(keys))]
        if "hold" in level and "factors" in keys and rng.random() < 0.5:  # a cluster trial
            level["hold"] = [*keys["factors"]]
        if "hold" in level and "group" in keys:  # A group lies in one block, so its rows must agree.
            level["hold"] = ["kind"]
            for row in table(keys):
                row["kind"] = "ab"[row["pair"] % 2]


feature(0.12)(layout_features.crossed)


@feature(0.25)
def schedules(keys, rng):
    if len(filled_levels(keys)) == 1 and "sizes" not in keys["blocks"]["day"]:
        keys["blocks"]["day"]["schedules"] = pick(rng, 1, 1, 2)
        keys["repeats"] = pick(rng, 3, "unlimited")


@feature(0.15)
def completed(keys, rng):
    columns = [name for name in candidates(keys)[0] if name != "row"]
    rows = [random_row(rng, position) for position in range(rng.integers(1, 4))]
    labels = [dict.fromkeys(filled_levels(keys), 1 + position // 2) for position in range(len(rows))]
    keys["completed"] = [{name: row[name] for name in columns} | own for row, own in zip(rows, labels, strict=True)]


feature(0.12)(layout_features.ovens)


@feature(0.3)
def random_effects(keys, rng):
    for level in keys.get("blocks", {}).values() if not isinstance(keys.get("mean"), dict) else ():
        if rng.random() < 0.7:
            names = [str(name) for name in rng.permutation(terms(keys))[: rng.integers(1, 3)]]
            forms = [pick(rng, name, f"log({name})") if "mean" in keys else name for name in names]
            level["random"] = {name: number(rng) for name in forms}
            level["variance"] = pick(rng, 0, level["variance"]) if level["variance"] != "fixed" else "fixed"


@feature(0.1)
def precision(keys, rng):
    keys["prior"] = pick(rng, 0.1, 1)


@feature(0.45)
def criterion(keys, rng):
    keys["criterion"] = pick(rng, *"AEIGT")
    if keys["criterion"] in "IG" and rng.random() < 0.4:
        columns = [name for name in ("x", "z", "kind") if name in candidates(keys)[0]]
        points = [random_row(rng, position) for position in range(rng.integers(1, 5))]
        keys["region"] = [{name: point[name] for name in columns} for point in points]


@feature(0.2)
def subset(keys, rng):
    names = [str(name) for name in rng.permutation(terms(keys))[: rng.integers(1, 3)]]
    keys["criterion"] = pick(rng, {"A": names}, {"D": names}, {"c": dict(zip(names, [1, -2], strict=False))})
    keys.pop("region", None)


@feature(0.3)
def function(keys, rng):
    if "mean" in keys:
        keys["criterion"] = {"c": "a*b + exp(a)"}
        keys.pop("region", None)


@feature(0.2)
def potential(keys, rng):
    if "formula" not in keys or "impute" in keys:
        return
    runs = stacked([run for row in candidates(keys) for run in settings(keys, row)])
    columns = np.vstack([np.nan_to_num(evaluated(term, runs)) for term in (*FORMULAS[keys["formula"]], "I(x^2)")])
    if np.linalg.matrix_rank(columns) == len(columns) and len(np.unique(runs["x"])) > 2:
        keys["potential"] = {"terms": "I(x^2)"} | pick(rng, {}, {"sd": number(rng)})


@feature(0.2)
def models(keys, rng):
    own = {key: keys[key] for key in ("formula", "mean", "parameters", "link") if key in keys}
    is_drawn = isinstance(own.get("parameters"), list) or isinstance(own.get("mean"), dict)
    has_own_errors = "random" in str(keys.get("blocks")) or "mean" in str(keys.get("noise"))
    if is_drawn or has_own_errors or {"potential", "unknown"} & {*keys} or "z" not in candidates(keys)[0]:
        return
    if "family" in keys:
        other = {"formula": "x", "parameters": {"Intercept": 0.2, "x": -0.3}}
    else:
        curve = {"mean": "exp(a*x) + b*z", "parameters": {"a": number(rng, 0.4, 1.2), "b": 1}}
        other = pick(rng, curve, curve, {"formula": "x"}, {"formula": "x + I(x^2)"})
    if isinstance(keys["criterion"], dict):
        names = terms(keys | other if "mean" in other else {"formula": "x", "blocks": keys.get("blocks", {})})
        other["criterion"] = {letter: {names[-1]: 1} if letter == "c" else names[-1:] for letter in keys["criterion"]}
    keys["models"] = {"first": own, "second": other | {"weight": number(rng)}}
    for key in own:
        del keys[key]


@feature(0.15)
def quota(keys, rng):
    keys["quotas"] = {"share": {"by": other_column(keys), **pick(rng, {"at_least": 1}, {"at_most": 2}, {"at_most": 3})}}


@feature(0.15)
def rules(keys, rng):
    if table(keys):
        first, second = rng.choice(len(table(keys)), 2, replace=False).tolist()
        logic = [{"if": first, "then": [second]}, {"at_most_one_of": [first, second]}]
        keys |= pick(rng, {"include": [first]}, {"exclude": [first]}, *({"rules": [rule]} for rule in logic))


def any_level(keys, rng):
    return pick(rng, other_column(keys), *filled_levels(keys), *filled_levels(keys))


@feature(0.1)
def quota_by_two(keys, rng):
    if (level := any_level(keys, rng)) != "x":
        keys.setdefault("quotas", {})["mix"] = {"by": [level, "x"], "at_most": pick(rng, 1, 2)}


@feature(0.1)
def spacing(keys, rng):
    keys["spacing"] = {"x": {"at_least": pick(rng, 0.3, 0.6), "within": any_level(keys, rng)}}


feature(0.05)(layout_features.field)
feature(0.15)(layout_features.correlation)


def money(keys, rng):
    cost = pick(rng, "price", "price", "1 + 2*x") if table(keys) else "1 + 2*x"
    return keys.setdefault("budgets", {}).setdefault("money", {"cost": cost})


def over_designs(keys, measure):
    """The finite values of a measure of the allowed designs. Limits are drawn from these, so that they bind."""
    stacks = [taken(designs, allowed(keys, designs)) for designs in every_design(keys)]
    if sum(len(designs["x"]) for designs in stacks) * len(scenarios(keys)) > MOST_SCORED:
        raise TooManyDesignsError
    values = np.concatenate([[], *(measure(designs) for designs in stacks if len(designs["x"]))])
    return np.sort(values[np.isfinite(values)]) if np.isfinite(values).any() else np.ones(1)


def tight(rng, values):
    """One of the first values, and now and then the very first."""
    return float(values[int(max(rng.uniform(-0.1, 0.6), 0) * len(values))])


@feature(0.2)
def setup(keys, rng):
    money(keys, rng)["setup"] = {
        "by": pick(rng, other_column(keys), *filled_levels(keys)),
        "cost": int(rng.integers(1, 6)),
    }


@feature(0.15)
def order(keys, rng):
    if not {"group", "completed"} & {*keys} and "schedules" not in str(keys.get("blocks")):
        money(keys, rng)["change"] = {pick(rng, "x", other_column(keys)): int(rng.integers(1, 6))}
        if rng.random() < 0.7:
            keys.setdefault("blocks", {})["setting"] = {"reset": pick(rng, "x", other_column(keys)), "variance": 2}


@feature(0.3)
def budget(keys, rng):
    own = money(keys, rng)
    limit = tight(rng, over_designs(keys, lambda designs: spent(keys, designs, "money")))
    own[pick(rng, "at_most", "at_most", "at_most", "equals")] = round(limit - pick(rng, 0, 0, 0, 0.5), 6)


@feature(0.15)
def budget_by_level(keys, rng):
    own = {"cost": "price" if table(keys) else "1 + 2*x", "by": any_level(keys, rng)}
    dearest = over_designs(
        keys, lambda designs: by_level(designs, evaluated(own["cost"], designs), own["by"]).max(axis=1)
    )
    keys.setdefault("budgets", {})["stock"] = own | {"at_most": round(tight(rng, dearest), 6)}


def figures(keys, kind):
    def measure(designs):
        scores = scored(keys, designs)
        return np.where(np.isfinite(scores.value), scores.figures[kind][0], np.inf)

    return over_designs(keys, measure)


@feature(0.1)
def target(keys, rng):
    slack = pick(rng, 1.02, 1.02, 1.0001, 0.98)
    if rng.random() < 0.5 or "models" in keys or keys["criterion"] in ("entropy", "kriging"):
        keys["targets"] = {"value": tight(rng, figures(keys, "value")) * slack}
    else:
        term = pick(rng, *terms(fits(keys)[0][0]))
        keys["targets"] = {"standard_error": {term: 1}}
        keys["targets"]["standard_error"][term] = tight(rng, figures(keys, "standard_error")) * slack


@feature(0.15)
def power(keys, rng):
    has_one_error = "random" not in str(keys.get("blocks")) and not isinstance(keys.get("noise"), str)
    if "prior" not in keys and "models" not in keys and has_one_error:  # a test reads the data alone
        asked = {"at_least": 0.5, "terms": ["a" if "mean" in keys else "x"]}
        keys.setdefault("targets", {})["power"] = asked | ({} if "parameters" in keys else {"effect": 3})
        reached = tight(rng, figures(keys, "power")[::-1]) * pick(rng, 0.98, 0.98, 0.9999, 1.02)
        keys["targets"]["power"]["at_least"] = float(np.clip(reached, 0.051, 0.99))


@feature(0.2)
def checks(keys, rng):
    levels = keys.get("blocks", {}).values()
    is_refused = any({"random", "reset", "crosses", "schedules"} & {*one} for one in levels)
    may_cross = len(levels) > 1 and any("by" in one for one in levels)
    if not (
        is_refused or may_cross or {"group", "unknown", "correlation"} & {*keys} or isinstance(keys.get("mean"), dict)
    ):
        asked = pick(rng, {"pure_error": 1}, {"pure_error": 2}, {"lack_of_fit": 1}, {"pure_error": 1, "lack_of_fit": 1})
        keys["targets"] = keys.get("targets", {}) | asked


@feature(0.2)
def cheapest(keys, rng):
    if keys["criterion"] == "entropy":
        return
    if "targets" not in keys:
        keys["select"] = {"at_most": limits(keys["select"])[1]}
        target(keys, rng)
    keys["minimise"] = pick(rng, "select", "money", "money")
    if keys["minimise"] == "money":
        money(keys, rng)


def random_model(seed, wanted=()):
    """Its keys, and the features that changed them. One that is too large, or mostly one with no design, is redrawn."""
    rng = np.random.default_rng(seed)
    names = [name for name, (_, chance) in FEATURES.items() if rng.random() < chance or name in wanted]
    names = layout_features.compatible(names, wanted)
    names = [name for name in FEATURES if name in names or (name == "budget" and {"setup", "order"} & {*names})]
    for _ in range(ATTEMPTS):
        keys = plain_model(rng, int(rng.integers(5, 9)))
        used = []
        with suppress(TooManyDesignsError):
            for name in names:
                before = repr(keys)
                FEATURES[name][0](keys, rng)
                used += [name] * (repr(keys) != before)
            over_designs(keys, lambda designs: designs["x"][:, 0])
            if rng.random() < KEPT_WITHOUT_A_DESIGN or has_a_design(keys):
                return as_typed(keys), used
    raise TooManyDesignsError


def has_a_design(keys):
    checked = keys | {"targets": {kind: one for kind, one in keys.get("targets", {}).items() if isinstance(one, int)}}
    return any(
        (allowed(keys, one) & meets_targets(checked, scored(keys, one), 0)[0]).any() for one in every_design(keys)
    )
