"""The analysis in Python: by statsmodels, or for a curve, which that can't fit, by SciPy."""

import keyword
import re
from collections.abc import Mapping, Sequence

from ssio_model.expressions.formula import Variable
from ssio_model.expressions.tree import ONE
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.statement.correlated import Correlated
from ssio_model.model.statement.script import MOST_LEVELS, SHEET, Script, figure, figures, quoted
from ssio_model.problem.survey import NONE, RESPONDENT

_FAMILIES = {"normal": "Gaussian", "binomial": "Binomial", "poisson": "Poisson", "gamma": "Gamma"}
_LINKS = {"inverse": "InversePower", "cloglog": "CLogLog"}  # The others have their own names, with a capital.
# By how a script shows that it needs them.
_IMPORTS = {
    r"np\.": "import numpy as np",
    r"pd\.": "import pandas as pd",
    r"patsy\.": "import patsy",
    r"sm\.": "import statsmodels.api as sm",
    r"smf\.": "import statsmodels.formula.api as smf",
    r"curve_fit\(": "from scipy.optimize import curve_fit",
    r"ConditionalLogit\(": "from statsmodels.discrete.conditional_models import ConditionalLogit",
}
_SUMMARY = "print(fit.summary())"


class PythonScript(Script):
    power = "**"
    gets = "="
    identity = "np.eye(len(runs))"
    column_form = 'runs["{}"]'

    @property
    def can_fit(self) -> bool:
        """The mixed models of statsmodels are linear, take no weights, and have slopes at only one level."""
        fit = self.fit
        levels = {*fit.random_blocks, *fit.random_effects}
        is_plain = fit.is_linear and (fit.terms.weight == ONE or self.correlated is not None)
        is_plain &= not (fit.random_effects and len(levels) > 1)
        return super().can_fit and (is_plain or fit.spec.family == CHOICE or not levels)

    def text(self) -> str:
        body = super().text()
        return "\n".join([*(line for sign, line in _IMPORTS.items() if re.search(rf"\b{sign}", body)), "", body])

    def reserved(self) -> set[str]:
        coding = () if self.fit.spec.contrasts == "treatment" else ("C", "Sum", "helmert")
        return {*keyword.kwlist, "runs", "np", "I", "bs", "Intercept", *coding}

    def opening(self) -> list[str]:
        arguments = [quoted(SHEET)]
        if self.text_columns:
            types = ", ".join(f"{quoted(column)}: str" for column in self.text_columns)
            arguments += [f"dtype={{{types}}}", "keep_default_na=False", 'na_values=""']
        fitted = self.fit.responses if self.fit.spec.mean or self.fit.counts_failures else self.fit.responses[:1]
        return [f"runs = pd.read_csv({', '.join(arguments)}).dropna(subset=[{', '.join(map(quoted, fitted))}])"]

    def fit_linear(self) -> list[str]:
        weights = self._weights("weights")
        call = f'fit = smf.{"wls" if weights else "ols"}("{self.formula()}", runs{weights}).fit()'
        return [call, _SUMMARY, "print(sm.stats.anova_lm(fit, typ=2))"]

    def fit_generalised(self) -> list[str]:
        link = _LINKS.get(self.fit.link, self.fit.link.capitalize())
        return [
            f"family = sm.families.{_FAMILIES[self.fit.spec.family]}(sm.families.links.{link}())",
            f'fit = smf.glm("{self.formula()}", runs, family=family{self._weights("var_weights")}).fit()',
            _SUMMARY,
        ]

    def fit_mixed(self) -> list[str]:
        if self.fit.random_effects:
            slopes, (group, *_) = zip(*self.random_terms(), strict=True)
            parts = ", ".join(f'"{slope}": "0 + {slope}"' for slope in slopes if slope != "1")
            random = f're_formula="{int("1" in slopes)}"' + f", vc_formula={{{parts}}}" * bool(parts)
            return [f'fit = smf.mixedlm("{self.formula()}", runs, groups="{group}", {random}).fit()', _SUMMARY]
        blocks = self.fit.random_blocks
        # statsmodels takes levels that cross as components of one group that holds every run.
        is_nested = all(self.fit.is_within(block, blocks[0]) for block in blocks)
        inner = ", ".join(f'"{block}": "0 + {self.as_blocks(block)}"' for block in map(self.column, blocks[is_nested:]))
        inner = inner and f', re_formula="{int(is_nested)}", vc_formula={{{inner}}}'
        group = self.column(blocks[0]) if is_nested else self.fresh("whole")
        runs = "runs" if is_nested else f"runs.assign({group}=1)"
        return [f'fit = smf.mixedlm("{self.formula()}", {runs}, groups="{group}"{inner}).fit()', _SUMMARY]

    def fit_correlated(self, correlated: Correlated) -> list[str]:
        call = f'fit = smf.gls("{self.formula()}", runs, sigma=V).fit()'
        return [*self.covariance(correlated), call, _SUMMARY, "print(sm.stats.anova_lm(fit, typ=2))"]

    def between(self, column: str, operation: str) -> str:
        values = f"{self.of_runs(column)}.to_numpy()"
        return f"({values}[:, None] {operation} {values})"

    def fit_choices(self) -> list[str]:
        has_none = self.fit.spec.none
        options = f'runs[runs["{NONE}"] == 0]' if has_none else "runs"
        matrix = f'patsy.dmatrix("{self.right_side()}", {options}, return_type="dataframe")'
        return [
            f'terms = {matrix}.drop(columns="Intercept")',
            *[f'terms = terms.reindex(runs.index, fill_value=0).assign({NONE}=runs["{NONE}"])'] * has_none,
            f'questions = runs.groupby(["{RESPONDENT}", "{self.column(self.fit.question)}"]).ngroup()',
            f'fit = ConditionalLogit({self.of_runs(self.outcome())}, terms, groups=questions).fit(method="newton")',
            _SUMMARY,
        ]

    def fit_curve(self) -> list[str]:
        guesses = self.parameters()
        responses = [self.of_runs(self.column(response)) for response in self.fit.responses]
        weight = self.weight()
        weight = weight and _joined([self.of_runs(weight)] * len(responses))
        lines = [
            f"def curve(runs, {', '.join(guesses)}):",
            f"    return {_joined([self.code(mean) for mean in self.fit.means])}",
            f"estimates = [{figures(guesses.values())}]",
        ]
        call = f"estimates, covariance = curve_fit(curve, runs, {_joined(responses)}, estimates"
        if self.fit.spec.family == "normal":
            lines.append(f"{call}, sigma=1 / np.sqrt({weight}))" if weight else f"{call})")
        else:
            known = "" if self.fit.spec.family == "gamma" else ", absolute_sigma=True"
            lines += [
                "for _ in range(10):",
                "    expected = curve(runs, *estimates)",
                f"    variances = np.maximum({self.variance('expected')}, 1e-12){f' / {weight}' if weight else ''}",
                f"    {call}, sigma=np.sqrt(variances){known})",
            ]
        return [*lines, "print(estimates, np.sqrt(np.diag(covariance)))"]

    def function(self, op: str) -> str:
        return f"np.{op}imum" if op in ("max", "min") else f"np.{op}"

    def outcome(self) -> str:
        return " + ".join(map(self.column, self.fit.responses)) if self.fit.counts_failures else super().outcome()

    def rename(self, old: str, new: str) -> None:
        self.lines.append(f'runs = runs.rename(columns={{{old}: "{new}"}})')

    def assign(self, column: str, code: str) -> None:
        self.lines.append(f"{self.of_runs(column)} = {code}")

    def looked_up(self, column: str, values: Mapping[str, float]) -> str:
        pairs = ", ".join(f"{level}: {figure(value)}" for level, value in values.items())
        return f"{self.of_runs(column)}.map({{{pairs}}}).astype(float)"

    def as_category(self, column: str, source: str, levels: Sequence[str]) -> str:
        every = f"[{', '.join(levels)}]"
        if len(levels) > MOST_LEVELS and self.fit.spec.contrasts == "treatment":
            every = f"list(dict.fromkeys([{levels[0]}, *sorted({self.of_runs(source)})]))"
        self.assign(column, f"pd.Categorical({self.of_runs(source)}, {every})")
        if self.fit.spec.contrasts != "orthogonal":
            return f"C({column}, Sum)" if self.fit.spec.contrasts == "sum" else column
        if _HELMERT[0] not in self.lines:
            self.lines += _HELMERT
        return f"C({column}, helmert({len(levels)}))"

    def as_blocks(self, column: str) -> str:
        self.assign(column, f"{self.of_runs(column)}.astype(str)")
        return column

    def spline(self, x: str, variable: Variable, has_intercept: bool) -> str:
        low, *inner, high = variable.knots
        knots = f"knots=[{figures(inner)}], lower_bound={figure(low)}, upper_bound={figure(high)}"
        return f"bs({x}, {knots}, degree={variable.degree}, include_intercept={has_intercept})"

    def side_by_side(self, columns: Sequence[str]) -> str:
        return f"np.column_stack([{', '.join(columns)}])"

    def _weights(self, argument: str) -> str:
        weight = self.weight()
        return f", {argument}={self.of_runs(weight)}" if weight else ""


_HELMERT = [
    "def helmert(levels):",
    "    matrix = patsy.Helmert().code_without_intercept(range(levels)).matrix",
    "    return matrix / matrix.std(axis=0)",
]


def _joined(parts: Sequence[str]) -> str:
    """End to end, as several responses are fitted."""
    return parts[0] if len(parts) == 1 else f"np.concatenate([{', '.join(parts)}])"
