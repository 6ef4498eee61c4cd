"""Small models that once went wrong. A seed can't stand for one, since every new feature changes what it draws."""


def table(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


SQUARE = {"day": {"count": 2, "size": 2}, "lane": {"count": 2, "size": 2, "crosses": ["day"]}}
DAYS = {"count": 3, "size": 2, "variance": 5}
LANES = {"count": 2, "size": 3, "crosses": ["day"]}
IN_ORDER = {
    "factors": {"x": [0.5, 1.0, 2.0]},
    "formula": "x + I(x^2)",
    "criterion": "D",
    "blocks": {"day": {"size": {"at_most": 3}, "count": {"at_most": 3}, "variance": 0.2}},
}
FOUND = {
    "one point as the region, in fixed blocks": {
        "experiments": table(x=[1.86, 1.69, 1.76, 1.46, 2.0, 2.0, 1.0, 0.5], price=[1, 4, 4, 8, 5, 3, 8, 1]),
        "formula": "x + I(x^2)",
        "criterion": "G",
        "select": 4,
        "repeats": 3,
        "where": ["x <= 1 or price <= 5"],
        "blocks": {"day": {"count": 2, "size": 2, "variance": "fixed"}},
        "region": [{"x": 1.49}],
    },
    "groups of unequal sizes in crossed blocks": {
        "experiments": table(x=[0.5, 1.0, 1.6, 2.0, 0.7], pair=[0, 0, 1, 2, 3]),
        "formula": "x",
        "criterion": "D",
        "select": 4,
        "group": "pair",
        "blocks": SQUARE,
    },
    "an unknown cell in a design that needs its completed runs": {
        "experiments": table(x=[1.62], z=[None], site=["q"]),
        "completed": table(x=[1.0, 1.91, 0.5], z=[0.97, 1.5, 1.5], site="pqp"),
        "formula": "x + z + x:z",
        "criterion": "D",
        "select": 3,
        "repeats": 3,
        "unknown": {"z": {"one_of": [0.113, 2.317]}},
        "blocks": {"sites": {"by": "site", "variance": 5}},
    },
    "E, where only much worse designs meet a limit in each block": {
        "experiments": table(z=[0.5, 0.94, 0.5, 1.5], price=[3, 1, 5, 8], oven="uuvv"),
        "factors": {"x": [0.5, 2.0]},
        "mean": {"first": "1/(1 + exp(b*z - a*x))", "second": "exp(-a*z - b*x)"},
        "parameters": {"a": 1.12, "b": 1.08},
        "criterion": "E",
        "select": 4,
        "blocks": {"ovens": {"by": "oven", "variance": 5}, "day": {"count": 2, "size": 2}},
        "budgets": {"stock": {"cost": "price", "by": "day", "at_most": 9}},
    },
    "a strip plot whose held factors can't both be high": {
        "factors": {"x": [0.5, 1.0, 2.0], "z": [0.5, 1.5]},
        "formula": "x + z",
        "criterion": "D",
        "select": 6,
        "repeats": 2,
        "where": ["x + z <= 3"],
        "blocks": {"day": DAYS | {"hold": ["x"]}, "lane": LANES | {"hold": ["z"]}},
    },
    "crossed blocks that hold columns of a table": {
        "experiments": table(x=[0.5, 0.5, 1.0, 2.0, 2.0], z=[0.4, 1.7, 0.2, 1.0, 0.5], kind="ababa"),
        "formula": "0 + x + z",
        "criterion": "A",
        "select": 6,
        "repeats": "unlimited",
        "blocks": {"day": DAYS | {"hold": ["x"]}, "lane": LANES | {"hold": ["kind"], "variance": 0.2}},
    },
    "E, where the best design lies beyond much worse ones": {
        "factors": {"x": [0.5, 1.0, 2.0], "kind": ["a", "b"]},
        "formula": "x + kind",
        "criterion": "E",
        "select": 6,
        "repeats": 2,
        "blocks": {"day": DAYS, "lane": LANES | {"variance": "fixed"}},
    },
    "a singular start in one block": IN_ORDER
    | {"select": 3, "blocks": {"day": {"count": 1, "variance": 5}}, "correlation": {"along": {"order": 0.8}}},
    "an order in blocks of uneven sizes": IN_ORDER
    | {"select": 4, "correlation": {"along": {"order": 0.8}, "within": ["x"], "nugget": 0.3}},
    "changes that leave room for fewer runs, in blocks": {
        "experiments": table(kind="ababa", oven="uuvvw"),
        "factors": {"x": [0.5, 2.0]},
        "formula": "x + kind",
        "criterion": "D",
        "select": {"at_most": 4},
        "blocks": {"ovens": {"by": "oven", "hold": ["x"]}, "day": {"count": 2, "hold": ["kind"]}},
        "budgets": {"money": {"cost": "1 + 2*x", "change": {"x": 4}, "at_most": 14.5}},
    },
    "entropy of pairs": {
        "experiments": table(x=[0.5, 0.6, 1.0, 1.4, 2.0, 3.0], pair=[0, 0, 1, 1, 2, 2]),
        "criterion": "entropy",
        "select": 2,
        "group": "pair",
        "correlation": {"along": {"x": 0.6}},
    },
    "kriging where a term of the trend is 0": {
        "factors": {"x": [0.5, 1.0, 2.0], "kind": ["a", "b"]},
        "formula": "x + kind",
        "criterion": "kriging",
        "select": 4,
        "repeats": 1,
        "region": [{"x": 0.5, "kind": "a"}],
        "correlation": {"distance": ["x"], "range": 1.1, "nugget": 0.05},
    },
    "every row once, in blocks that hold a column and lie in others": {
        "experiments": table(x=[2.0, 2.0, 1.0, 1.87, 2.0, 0.5, 1.46, 2.0], kind="abababab"),
        "formula": "x + kind",
        "criterion": "D",
        "select": 8,
        "blocks": {
            "week": {"count": 2, "size": 4, "variance": 5},
            "day": {"count": 4, "size": 2, "hold": ["kind"]},
            "lane": {"count": 2, "size": 4, "crosses": ["week"]},
        },
    },
    # Its search once wrote past the end of an array.
    "one run in a block": {
        "experiments": table(x=[0.5, 1.0, 2.0], z=[1.5, 0.5, 1.0]),
        "formula": "0 + x + z",
        "criterion": "A",
        "prior": 1,
        "select": 1,
        "blocks": {"day": {"count": 1}},
    },
}
