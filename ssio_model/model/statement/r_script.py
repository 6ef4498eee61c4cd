"""The analysis in R."""

import math
from collections.abc import Mapping, Sequence

from ssio_model.expressions.formula import Variable
from ssio_model.expressions.tree import ONE, name
from ssio_model.model.statement.correlated import Correlated
from ssio_model.model.statement.script import MOST_LEVELS, SHEET, Script, figure, figures, quoted
from ssio_model.problem.survey import NONE, RESPONDENT

_KEYWORDS = "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA"
_FAMILIES = {"normal": "gaussian", "binomial": "binomial", "poisson": "poisson", "gamma": "Gamma"}


class RScript(Script):
    power = "^"
    gets = "<-"
    identity = "diag(nrow(runs))"
    column_form = "runs${}"

    @property
    def can_fit(self) -> bool:
        return super().can_fit or self._has_subjects

    @property
    def _has_subjects(self) -> bool:
        """Whether it is a curve for nlme, whose parameters differ between the blocks of one level."""
        fit, spec = self.fit, self.fit.spec
        if not spec.mean or spec.has_code or self.correlated or fit.needs_reweighting or fit.shifted_blocks:
            return False
        is_plain = fit.is_linear and fit.terms.weight == ONE
        return is_plain and len(fit.responses) == len(spec.blocks) == len(fit.random_effects) == 1

    def reserved(self) -> set[str]:
        return {*_KEYWORDS.split(), "observed", "expected", "variances", "estimates"}

    def opening(self) -> list[str]:
        arguments = [quoted(SHEET), "check.names = FALSE"]
        if self.text_columns:
            classes = ", ".join(f'{quoted(column)} = "character"' for column in self.text_columns)
            arguments += [f"colClasses = c({classes})", 'na.strings = ""']
        return [f'runs <- read.csv({", ".join(arguments)}, fileEncoding = "UTF-8-BOM")']

    def fit_linear(self) -> list[str]:
        return [f"fit <- lm({self.formula()}, data = runs{self._weights()})", "summary(fit)", 'drop1(fit, test = "F")']

    def fit_generalised(self) -> list[str]:
        return [
            f"fit <- glm({self.formula()}, family = {self._family()}, data = runs{self._weights()})",
            "summary(fit)",
        ]

    def _family(self) -> str:
        return f'{_FAMILIES[self.fit.spec.family]}(link = "{self.fit.link}")'

    def fit_mixed(self) -> list[str]:
        blocks = "".join(f" + ({'0 + ' * (slope != '1')}{slope} | {block})" for slope, block in self.random_terms())
        model = f"{self.formula()}{blocks}, data = runs{self._weights()}"
        if not self.fit.is_linear:
            return [f"fit <- lme4::glmer({model}, family = {self._family()})", "summary(fit)"]
        return [f"fit <- lmerTest::lmer({model})", "summary(fit)", "anova(fit, type = 2)"]

    def fit_correlated(self, correlated: Correlated) -> list[str]:
        if correlated.suits_nlme:
            return self._by_nlme(correlated)
        return [
            f"model <- {self.formula()}",
            "runs <- runs[complete.cases(model.frame(model, runs, na.action = na.pass)), ]",
            *self.covariance(correlated),
            "whiten <- function(x) backsolve(chol(V), x, transpose = TRUE)",
            "observed <- whiten(model.response(model.frame(model, runs)))",
            "X <- model.matrix(model, runs)",
            "X[] <- whiten(X)",
            "fit <- lm(observed ~ 0 + X)",
            "summary(fit)",
            "for (term in drop.scope(model)) {",
            '  rest <- cbind(0, X[, attr(X, "assign") != match(term, labels(terms(model)))])',
            "  print(term)",
            "  print(anova(lm(observed ~ 0 + rest), fit))",
            "}",
        ]

    def _by_nlme(self, correlated: Correlated) -> list[str]:
        keys = correlated.keys
        groups = "".join(f" | {self.column(column)}" for column in correlated.within)
        form = f"form = ~ {' + '.join(map(self.column, (*correlated.along, *correlated.distance)))}{groups}"
        if correlated.is_autoregressive:
            errors = f"corAR1({figures(correlated.along.values())}, {form})"
        else:
            reach = keys.range or -1 / math.log(*correlated.along.values())
            start = f"c({figures([reach, keys.nugget])}), nugget = TRUE" if keys.nugget else figure(reach)
            errors = f"{'corGaus' if keys.shape == 'gaussian' else 'corExp'}({start}, {form})"
        call, random = ("lme", f"random = ~ 1{groups}, ") if self.fit.random_blocks else ("gls", "")
        has_interactions = any(len(term) > 1 for term in self.fit.formula)
        return [
            "library(nlme)",
            f"errors <- {errors}",
            f"fit <- {call}({self.formula()}, data = runs, {random}correlation = errors, na.action = na.omit)",
            "summary(fit)$tTable",
            "fit$modelStruct$corStruct",
            *(["VarCorr(fit)"] if random else []),
            "anova(fit)" if has_interactions else 'anova(fit, type = "marginal")',
        ]

    def between(self, column: str, operation: str) -> str:
        return f'outer(runs${column}, runs${column}, "{operation}")'

    def fit_choices(self) -> list[str]:
        strata = f"strata({RESPONDENT}, {self.column(self.fit.question)})"
        terms = self.right_side()
        lines = ["library(survival)"]
        if self.fit.spec.none:
            matrix = self.fresh("term_")
            lines += [
                f"offered <- model.matrix(~ {terms}, runs[runs${NONE} == 0, ])[, -1, drop = FALSE]",
                f"{matrix} <- matrix(0, nrow(runs), ncol(offered), dimnames = list(NULL, colnames(offered)))",
                f"{matrix}[runs${NONE} == 0, ] <- offered",
            ]
            terms = f"{matrix} + {NONE}"
        return [*lines, f"fit <- clogit({self.outcome()} ~ {terms} + {strata}, data = runs)", "summary(fit)"]

    def _fit_subjects(self) -> list[str]:
        """A parameter whose logarithm is random is estimated as that."""
        ((block, effects),) = self.fit.random_effects.items()
        guesses = self.parameters()
        words, starts = list(guesses), list(guesses.values())
        for effect in effects:
            if effect.name != (key := self.fit.terms.names[effect.term]):
                words[effect.term] = self.fresh(f"log_{words[effect.term]}")
                starts[effect.term] = float(f"{math.log(starts[effect.term]):.6g}")
                self._defined[name(key)] = f"exp({words[effect.term]})"
        response = self.column(self.fit.responses[0])
        start = ", ".join(f"{word} = {figure(guess)}" for word, guess in zip(words, starts, strict=True))
        return [
            "library(nlme)",
            f"fit <- nlme({response} ~ {self.code(self.fit.means[0], in_formula=True)},",
            f"  data = subset(runs, complete.cases({response})), groups = ~ {self.column(block)},",
            f"  fixed = {' + '.join(words)} ~ 1,",
            f"  random = pdDiag({' + '.join(words[one.term] for one in effects)} ~ 1),",
            f"  start = c({start}))",
            "summary(fit)",
        ]

    def fit_curve(self) -> list[str]:
        if self._has_subjects:
            return self._fit_subjects()
        guesses = self.parameters()
        start = f"c({', '.join(f'{key} = {figure(guess)}' for key, guess in guesses.items())})"
        responses = [self.column(response) for response in self.fit.responses]
        means = _joined([self.code(mean, in_formula=True) for mean in self.fit.means])
        weight = self.weight()
        weight = weight and _joined([weight] * len(responses))
        model = f"{'observed' if responses[1:] else responses[0]} ~ {means}, data = runs"
        kept = [f"runs <- subset(runs, complete.cases({', '.join(responses)}))"]
        if responses[1:]:
            kept.append(f"observed <- with(runs, {_joined(responses)})")
        if self.fit.spec.family == "normal":
            return [*kept, f"fit <- nls({model}, start = {start}{self._weights(weight)})", "summary(fit)"]
        known = "" if self.fit.spec.family == "gamma" else " / sigma(fit)"
        return [
            *kept,
            f"estimates <- {start}",
            "for (pass in 1:10) {",
            f"  expected <- with(c(runs, estimates), {means})",
            f"  variances <- pmax({self.variance('expected')}, 1e-12)",
            f"  fit <- nls({model}, start = estimates, weights = {weight or 1} / variances)",
            "  estimates <- coef(fit)",
            "}",
            f"cbind(estimates, errors = sqrt(diag(vcov(fit))){known})",
        ]

    def function(self, op: str) -> str:
        return f"p{op}" if op in ("max", "min") else op

    def rename(self, old: str, new: str) -> None:
        self.lines.append(f'names(runs)[names(runs) == {old}] <- "{new}"')

    def assign(self, column: str, code: str) -> None:
        self.lines.append(f"runs${column} <- {code}")

    def looked_up(self, column: str, values: Mapping[str, float]) -> str:
        return f"c({figures(values.values())})[match(runs${column}, c({', '.join(values)}))]"

    def as_category(self, column: str, source: str, levels: Sequence[str]) -> str:
        if len(levels) > MOST_LEVELS and self.fit.spec.contrasts == "treatment":
            self.assign(column, f"factor(runs${source}, levels = union({levels[0]}, sort(runs${source})))")
            return column
        self.assign(column, f"factor(runs${source}, levels = c({', '.join(levels)}))")
        count = len(levels)
        contrasts = {
            "sum": f"contr.sum({count})",
            "orthogonal": f"scale(contr.helmert({count})) * sqrt({count} / {count - 1})",
        }
        if self.fit.spec.contrasts in contrasts:
            self.lines.append(f"contrasts(runs${column}) <- {contrasts[self.fit.spec.contrasts]}")
        return column

    def as_blocks(self, column: str) -> str:
        return f"factor({column})"

    def spline(self, x: str, variable: Variable, has_intercept: bool) -> str:
        low, *inner, high = variable.knots
        knots = f"knots = c({figures(inner)}), Boundary.knots = c({figures([low, high])})"
        return f"splines::bs({x}, {knots}, degree = {variable.degree}, intercept = {str(has_intercept).upper()})"

    def side_by_side(self, columns: Sequence[str]) -> str:
        return f"cbind({', '.join(columns)})"

    def _weights(self, code: str | None = None) -> str:
        code = code or self.weight()
        return f", weights = {code}" if code else ""


def _joined(parts: Sequence[str]) -> str:
    """End to end, as several responses are fitted."""
    return parts[0] if len(parts) == 1 else f"c({', '.join(parts)})"
