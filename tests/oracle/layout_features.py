"""Random given units, crossed blocks, correlated errors and fields. `features.py` says when each applies."""

from oracle.correlation import FIELD_CRITERIA
from oracle.designs import candidates, filled_levels, free_cells
from oracle.layouts import around, has_single_runs, is_crossed
from oracle.vocabulary import limits, number, pick, variance

# The runs, and then each level's count and what it crosses.
CROSSINGS = [
    *[(4, {"day": (2,), "lane": (2, "day")})] * 2,
    *[(6, {"day": (2,), "lane": (3, "day")}), (6, {"day": (3,), "lane": (2, "day")})] * 3,
    (8, {"day": (2,), "lane": (2, "day")}),
    (8, {"day": (2,), "lane": (4, "day")}),
    *[(8, {"week": (2,), "day": (4,), "lane": (4, "day")})] * 3,
    (8, {"week": (2,), "day": (4,), "lane": (2, "week")}),
    (8, {"day": (2,), "lane": (2, "day"), "tray": (4,)}),
    (8, {"day": (2,), "lane": (2, "day"), "tray": (2, "day", "lane")}),
]
IN_A_TRIAL = "units varieties noise sites blocks nested crossed ovens subset quota quota_by_two correlation"
IN_A_FIELD = """factors repeats group noise where size_range completed quota rules quota_by_two spacing
correlation field setup budget budget_by_level target cheapest"""


def compatible(names, wanted):
    """Less those that the manual refuses beside the others, and with those that they need."""
    if "field" in names and ("field" in wanted or not wanted):
        return {*names, "correlation"} & {*IN_A_FIELD.split()}
    if "varieties" in names:
        names = {*names} & {*IN_A_TRIAL.split(), *wanted}
    dropped = {"field", "blocks", "nested", "hold", "order", "size_range"} if "crossed" in names else {"field"}
    dropped |= {"factors", "repeats", "impute"} if "units" in names else set()
    dropped |= {"schedules"} if {"correlation", "ovens"} & {*names} else set()
    return {*names} - dropped - ({"checks"} if {"crossed", "ovens", "correlation"} & {*names} else set())


def units(keys, rng):
    rows = keys["experiments"] = keys["experiments"][: rng.integers(4, 8)]
    keys["impute"] = {"x": pick(rng, {"one_of": [0.5, 2.0]}, *[{"between": [0.5, 2.0], "step": 0.75}] * 2)}
    if "kind" in keys["formula"] and rng.random() < 0.6:
        keys["impute"]["kind"] = {"one_of": ["a", "b"]}
    for row in rows:
        row |= dict.fromkeys(keys["impute"])
    keys["select"] = pick(rng, len(rows), min(keys["select"], len(rows)))


def varieties(keys, rng):
    """A term for each value of x, which has a search and bounds of its own."""
    values, keys["formula"] = pick(rng, ([0.5, 2.0], "x"), *[([0.5, 1.0, 2.0], "x + I(x^2)")] * 3)
    if "impute" in keys:
        keys["impute"]["x"] = {"one_of": values}
        keys["select"] = len(keys["experiments"])
    else:
        keys.pop("experiments", None)
        keys["factors"] = {"x": values}


def crossed(keys, rng):
    runs, shape = pick(rng, *(one for one in CROSSINGS if "group" not in keys or one[0] == 4))
    keys["select"] = runs
    levels = keys.setdefault("blocks", {})
    for name, (count, *others) in shape.items():
        levels[name] = {"count": count, "size": runs // count, "variance": variance(rng)}
        levels[name] |= {"crosses": others} if others else {}
    columns = [*keys.get("factors", ["x", "kind"])]
    for name, column in zip(rng.permutation([*shape]), columns, strict=False):
        is_absorbed = any(levels[one]["variance"] == "fixed" for one in shape if name in (one, *around(keys, one)))
        if rng.random() < 0.4 and not is_absorbed and "group" not in keys:
            levels[name]["hold"] = [column]


def ovens(keys, rng):
    """Given blocks, which cross any sites. Both may hold what the design sets."""
    if "experiments" not in keys:
        return
    for position, row in enumerate([*keys["experiments"], *keys.get("completed", [])]):
        row["oven"] = "uvw"[position // 2 % 3]
    levels = keys["blocks"] = {"ovens": {"by": "oven", "variance": variance(rng)}} | keys.get("blocks", {})
    held = {column for level in filled_levels(keys).values() for column in level.get("hold", [])}
    columns = [name for name in keys.get("impute", {}) if name not in held and "group" not in keys]
    for level in levels.values():
        if columns and "by" in level and level["variance"] != "fixed" and rng.random() < 0.7:
            level["hold"] = [columns.pop(rng.integers(len(columns)))]


def field(keys, rng):
    keys["criterion"] = pick(rng, "entropy", "kriging", "kriging")
    if "factors" in keys:
        keys["factors"]["x"] = [0.5, 1.0, 2.0]
    if keys["criterion"] == "entropy":
        keys["select"] = limits(keys["select"])[1]
    if keys["criterion"] == "entropy" and "group" in keys:  # Its groups must be of one size.
        rows = keys["experiments"][: len(keys["experiments"]) // 2 * 2]
        keys["experiments"] = [row | {"pair": position // 2} for position, row in enumerate(rows)]
        keys.pop("where", None)
    if keys["criterion"] == "entropy" or rng.random() < 0.5:
        del keys["formula"]
    if keys["criterion"] == "kriging" and rng.random() < 0.4:
        rows = [{name: row[name] for name in row if name != "row"} for row in candidates(keys)]
        keys["region"] = [row | {"x": pick(rng, row["x"], number(rng))} for row in rows[: rng.integers(1, 5)]]


def with_places(rows, rng, first=0):
    for row, time in zip(rows, rng.permutation(len(rows) + 2), strict=False):
        row |= {"t": float(first + time), "u": number(rng)}


def correlation(keys, rng):
    rows = keys.get("experiments", [])
    is_field = keys["criterion"] in FIELD_CRITERIA
    others = ["completed", *["region"] * is_field]
    with_places(rows, rng)
    for name in others if rows else ():
        with_places(keys.get(name, []), rng, pick(rng, 3, 10))
    columns = ["t", "u"] if rows else [name for name in ("x", "z") if name in keys["factors"]]
    if not rows and free_cells(keys) and "repeats" in keys:  # A factor that gives the place has a row for each step.
        columns.remove("x")
    forms = []
    if columns:
        shape = pick(rng, {}, {"shape": "gaussian"}, {"shape": "matern32"}, {"shape": "matern52"})
        forms += [{"distance": columns, "range": number(rng, 0.5, 2)} | shape]
        forms += [{"along": {name: number(rng, 0.2, 0.9) for name in columns}}]
    if rows:
        forms += [{"along": {"t": pick(rng, -0.6, 0.4, 0.9)}}]
    if rows and not {*others} & {*keys}:
        root = rng.normal(size=(len(rows), len(rows) + 2))
        forms += [{"matrix": (root @ root.T / len(rows)).round(4).tolist()}]
    if not ("group" in keys or is_crossed(keys) or is_field):
        forms += [{"along": {"order": pick(rng, -0.5, 0.3, 0.8)}}]
    if not forms:
        return
    own = keys["correlation"] = pick(rng, *forms) | (pick(rng, *forms) if rng.random() < 0.15 else {})
    if rng.random() < 0.5:
        levels = [*keys.get("blocks", {})]
        own["within"] = [pick(rng, "site" if rows else [*keys["factors"]][-1], *levels, *levels)]
        own["within"] += ["kind"] * (bool(rows) and "kind" not in free_cells(keys) and rng.random() < 0.2)
    is_in_order = "order" in own.get("along", {})
    if rng.random() < 0.5 or not (is_in_order or kept_apart(keys)):
        own["nugget"] = pick(rng, 0.05, 0.3, 0.7)


def kept_apart(keys):
    """Sees to it, if it can, that no two runs are at one place."""
    own = keys["correlation"]
    columns = [*own.get("along", {}), *own.get("distance", [])]
    if {*columns} & {*free_cells(keys)}:
        return False
    if keys.get("repeats", "factors" in keys) and columns and "completed" not in keys and not has_single_runs(keys):
        keys.setdefault("spacing", {})[columns[0]] = {"at_least": 0.1, "within": own["within"][0]}
        return True
    rows = [*candidates(keys), *keys.get("completed", [])]
    is_distinct = "matrix" in own or len({tuple(row[name] for name in columns) for row in rows}) == len(rows)
    if is_distinct and "repeats" not in keys and ("experiments" in keys or has_single_runs(keys)):
        keys["repeats"] = 1
        return True
    return False
