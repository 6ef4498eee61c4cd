"""Each example runs, and its answer is checked without the package's help."""

import itertools
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ssio_model as ssio

EXAMPLES = Path(__file__).parent.parent / "examples"
CANDIDATES = pd.read_csv(EXAMPLES / "plan" / "candidates.csv")


def run(script):
    return runpy.run_path(str(EXAMPLES / script), run_name="__main__")


def coded(values, low, high):
    return (2 * np.asarray(values, dtype=float) - low - high) / (high - low)


def information(*columns):
    matrix = np.column_stack([np.ones(len(columns[0])), *columns])
    return matrix.T @ matrix


def test_the_plan_is_the_same_from_the_file_and_the_script(capsys):
    scripted = run("plan/plan.py")["design"]
    design = ssio.load(EXAMPLES / "plan" / "model.yaml").solve()
    pd.testing.assert_frame_equal(design.runs, scripted.runs)
    assert "These 8 runs give A = " in capsys.readouterr().out

    runs, rows = design.runs, CANDIDATES.loc[design.runs.index]
    assert runs["run"].nunique() == len(runs) == 8
    assert rows["price"].sum() <= 400
    assert rows["hours"].sum() <= 36
    assert rows[["temp", "dose"]].isna().any(axis=None)
    pd.testing.assert_frame_equal(rows.fillna(runs), runs, check_dtype=False)
    assert runs["temp"].between(20, 80).all()
    assert runs["dose"].between(1, 8).all()
    columns = coded(runs["temp"], 20, 80), coded(runs["dose"], 1, 8), coded(runs["flow"], 10, 50)
    assert design.value == pytest.approx(np.trace(np.linalg.inv(information(*columns))))
    assert 0.9 < design.efficiency <= 1


def test_the_picture_is_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    axes = run("plan/picture.py")["figure"].axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("temp", "dose")
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_more_money_never_buys_a_worse_plan():
    table = run("plan/sweep.py")["sweep"].table
    cheapest = CANDIDATES["price"].nsmallest(8).sum()
    assert (table.loc[table.index < cheapest, "status"] == "infeasible").all()
    assert table.index.min() < cheapest
    solved = table.dropna(subset="value")
    assert len(solved) >= 4
    assert solved["value"].is_monotonic_decreasing
    assert solved["value"].iloc[-1] < 0.9 * solved["value"].iloc[0]
    assert (solved["used"] <= solved.index).all()


def test_the_conflict_names_the_guilty_budget_and_the_nearest_total(capsys):
    conflict = run("plan/conflict.py")["conflict"]
    least = (CANDIDATES["flow"] * CANDIDATES["hours"]).nsmallest(8).sum()
    assert set(conflict) == {"select", "feedstock"}
    assert str(least) in capsys.readouterr().out


def test_the_energy_budget_holds_at_the_chosen_temperatures():
    design = ssio.load(EXAMPLES / "heating" / "model.yaml").solve()
    runs = design.runs
    energy = (runs["mass"] * (runs["temp"] - 20) / 100).sum()
    assert 15.999 < energy <= 16 + 1e-9
    assert runs["temp"].between(101, 299).any()
    assert design.budgets["energy"]["used"] == pytest.approx(energy)

    masses = np.array(list(itertools.combinations([1, 1.2, 1.5, 2, 2.4, 3, 3.3, 3.8, 4.5, 5], 6)))[:, None]
    masses, temps = np.broadcast_arrays(masses, np.array(list(itertools.product([100, 300], repeat=6))))
    affordable = (masses * (temps - 20) / 100).sum(axis=-1) <= 16
    matrices = np.stack([np.ones_like(masses), coded(masses, 1, 5), coded(temps, 100, 300)], axis=-1)[affordable]
    best_at_the_ends = np.linalg.det(matrices.mT @ matrices).max() ** (-1 / 3)
    assert design.value < best_at_the_ends


def test_each_oven_load_has_one_temperature_and_fits_the_hours():
    design = ssio.load(EXAMPLES / "oven" / "model.yaml").solve()
    runs = design.runs
    loads = runs.groupby("load")["temp"]
    assert loads.nunique().max() == 1
    assert loads.size().max() <= 4
    assert len(runs) / 4 + loads.ngroups <= 12
    temp, sugar = coded(runs["temp"], 160, 200), coded(runs["sugar"], 20, 30)
    matrix = np.column_stack([temp**0, temp, sugar, temp * sugar, runs["flour"] == "spelt", temp**2, sugar**2])
    covariance = np.eye(len(runs)) + np.equal.outer(*[runs["load"].to_numpy()] * 2)
    assert design.value == pytest.approx(np.linalg.det(matrix.T @ np.linalg.solve(covariance, matrix)) ** (-1 / 7))


def test_the_logistic_design_is_the_known_one():
    # Half the runs go to each logit z = +-1.5434, which solves z tanh(z / 2) = 1; the doses are 0.1 apart.
    runs = run("logistic/logistic.py")["design"].runs
    doses = np.sort(runs["dose"])
    assert doses == pytest.approx([(4 - 1.5434) / 0.8] * 6 + [(4 + 1.5434) / 0.8] * 6, abs=0.1)


def test_the_emax_doses_are_the_ends_and_some_low_ones():
    design = ssio.load(EXAMPLES / "dose_response" / "model.yaml").solve()
    doses = np.sort(design.runs["dose"])
    assert [*doses[:4], *doses[8:]] == [0] * 4 + [100] * 4
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    halves = np.exp(2.3 + nodes)
    volumes = [np.linalg.det(information(doses / (ed50 + doses), 10 * doses / (ed50 + doses) ** 2)) for ed50 in halves]
    assert design.value == pytest.approx(np.exp(-np.average(np.log(np.abs(volumes)), weights=weights) / 3), rel=1e-3)
    assert design.value <= design.across_prior["central_design"]["value"]


def test_every_question_offers_three_different_tickets_that_may_be_sold():
    runs = ssio.load(EXAMPLES / "choice" / "model.yaml").solve(time_limit=2).runs
    assert runs.drop_duplicates()["question"].value_counts().tolist() == [3] * 8
    assert (runs.loc[runs["seat"] == "first", "fare"] >= 45).all()


def test_every_blend_is_a_feasible_mixture():
    design = ssio.load(EXAMPLES / "mixture" / "model.yaml").solve()
    resin, filler, solvent = shares = design.runs[["resin", "filler", "solvent"]].to_numpy().T
    assert shares.sum(axis=0) == pytest.approx(np.ones(10), abs=1e-9)
    assert (solvent <= 0.5 * resin + 1e-9).all()
    assert (shares.T >= [0.3, 0.1, 0.05]).all()
    assert (shares.T <= [0.8, 0.6, 0.3]).all()
    matrix = np.column_stack([*shares, resin * filler, resin * solvent, filler * solvent])
    assert design.value == pytest.approx(np.linalg.det(matrix.T @ matrix) ** (-1 / 6))


def test_the_penguins_missing_measurements_are_never_filled():
    example = run("penguins/penguins.py")
    design, penguins = example["design"], example["penguins"]
    assert penguins["body_mass_g"].isna().sum() == 2
    assert design.runs.index.nunique() == 18
    pd.testing.assert_frame_equal(design.runs, penguins.loc[design.runs.index], check_dtype=False)
    assert design.runs["body_mass_g"].isna().any()
    assert not design.imputed.any(axis=None)
    assert (design.runs["island"].value_counts().reindex(penguins["island"].unique()) >= 4).all()
    assert design.value == pytest.approx(design.spread["mean"])


def test_the_next_experiments_are_the_best_pair_on_a_grid():
    example = runpy.run_path(str(EXAMPLES / "process" / "next_experiment.py"))
    runs = example["RUNS"]

    def outputs(sv, caf, k1, k2, k3):
        a = (np.sqrt((sv + k1) ** 2 + 8 * k3 * sv * caf) - sv - k1) / (4 * k3)
        return np.stack([a, k1 * a / (sv + k2), k2 * k1 * a / (sv + k2) / sv, k3 * a**2 / sv], axis=-1)

    def residuals(logs):
        return (outputs(runs["sv"], runs["caf"], *np.exp(logs)) - runs[["ca", "cb", "cc", "cd"]].to_numpy()).ravel()

    best = np.exp(optimize.least_squares(residuals, np.log([1, 1, 1e-4])).x)
    estimates = dict(zip(["k1", "k2", "k3"], best, strict=True))
    if shutil.which("ipopt"):
        assert dict(example["fitted"]()) == pytest.approx(estimates, rel=1e-4)

    def matrices(sv, caf):
        slopes = [outputs(np.asarray(sv), np.asarray(caf), *(best * (1 + step))).imag for step in 1e-20j * np.eye(3)]
        return np.einsum("imo,jmo->mij", slopes, slopes) * (1e20 / example["NOISE"]) ** 2

    def value(added):
        return np.trace(np.linalg.inv(matrices(runs["sv"], runs["caf"]).sum(axis=0) + added), axis1=-2, axis2=-1)

    design = example["next_runs"](estimates)
    assert design.value == pytest.approx(value(matrices(design.runs["sv"], design.runs["caf"]).sum(axis=0)))
    sv, caf = (axis.ravel() for axis in np.meshgrid(np.linspace(0.2, 4, 39), np.linspace(2000, 10000, 5)))
    pairs = value(matrices(sv, caf) + matrices(sv, caf)[:, None])
    assert design.value <= pairs[np.add.outer(sv * caf, sv * caf) <= 25000].min()


def test_the_sensors_are_the_best_that_the_money_buys():
    example = run("process/sensors.py")
    table = example["table"]
    hours = table["hour"].to_numpy()

    def readings(k1, k2):
        a = np.exp(-k1 * hours)
        b = k1 / (k2 - k1) * (a - np.exp(-k2 * hours))
        return np.select([table["species"] == "A", table["species"] == "B"], [a, b], 1 - a - b)

    errors = example["INSTRUMENTS"].loc[table["instrument"], "error"].to_numpy()
    slopes = np.column_stack([readings(1.2 + 1.2e-20j, 0.4).imag, readings(1.2, 0.4 + 0.4e-20j).imag]) * 1e20
    rows = slopes / errors[:, None]
    assert table[["k1", "k2"]].to_numpy() == pytest.approx(rows, abs=1e-3)

    codes, samples = pd.factorize(table["sample"])
    chosen = np.array(list(itertools.product([0, 1], repeat=len(samples))))[:, codes]
    hires = example["INSTRUMENTS"]["hire"].items()
    costs = chosen @ table["price"].to_numpy()
    costs += sum(hire * chosen[:, table["instrument"] == name].any(axis=1) for name, hire in hires)
    matrices = np.einsum("dn,ni,nj->dij", chosen[costs <= 450], rows, rows) + 1e-9 * np.eye(2)
    assert example["design"].value == pytest.approx(np.trace(np.linalg.inv(matrices), axis1=1, axis2=2).min(), rel=1e-3)


def test_no_two_varieties_of_the_trial_meet_twice():
    design = ssio.load(EXAMPLES / "varieties" / "model.yaml").solve()
    assert (pd.crosstab(design.runs["rep"], design.runs["variety"]) == 1).all(axis=None)
    incidence = pd.crosstab(design.runs["block"], design.runs["variety"]).to_numpy()
    assert np.triu(incidence.T @ incidence, 1).max() == 1
    assert design.efficiency_factor == pytest.approx(12 / 15)  # a triple lattice has (2k + 2) / (2k + 5)


def test_every_well_of_the_plate_has_one_sample():
    design = ssio.load(EXAMPLES / "plate" / "model.yaml").solve(time_limit=0.3)
    runs = design.runs
    assert len(runs.drop_duplicates(["row", "column"])) == runs["sample"].nunique() == 24
    terms = np.column_stack([runs["group"] == "mild", runs["group"] == "severe", runs["age"]])
    blocks = np.hstack([pd.get_dummies(runs[level], dtype=float) for level in ("row", "column")])
    left = terms - blocks @ np.linalg.lstsq(blocks, terms)[0]
    assert design.value == pytest.approx(np.linalg.det(left.T @ left) ** (-1 / 3))


def test_the_gauges_fit_the_money_and_leave_the_stated_variance():
    design = ssio.load(EXAMPLES / "stations" / "model.yaml").solve(time_limit=0.5)
    assert design.runs["price"].sum() + 5 * design.runs["valley"].nunique() <= 40
    sites, done = (
        pd.read_csv(EXAMPLES / "stations" / name)[["east", "north"]] for name in ("sites.csv", "existing.csv")
    )
    known = np.vstack([design.runs[["east", "north"]], done])
    shared, own = (0.9 * np.exp(-np.linalg.norm(known[:, None] - one, axis=2) / 8) for one in (sites.values, known))
    explained = shared * np.linalg.solve(own + 0.1 * np.eye(len(known)), shared)
    assert design.value == pytest.approx(0.9 - explained.sum(axis=0).mean())
