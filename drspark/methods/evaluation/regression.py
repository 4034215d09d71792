"""Least squares for many customers at once, with terms for each hour of the day and terms that all hours share.

The normal equations are 24 small blocks bordered by the shared terms, so they are solved block by block. A dummy for
each hour of an event day fits that day exactly. So event days are left out and predicted, which gives the same
coefficients and standard errors.
"""

from dataclasses import dataclass

import numpy as np

# A term that those before it explain to within this share of its sum of squares adds nothing, and gets no coefficient.
ALIASED = 1e-9


@dataclass(frozen=True)
class Design:
    """The terms of the regression, split by who has them and by whether each hour has its own coefficient."""

    hourly: np.ndarray  # (24, days, terms) that every customer has, each with a coefficient for each hour
    per_customer: np.ndarray  # (customers, days, terms) with a coefficient for each hour
    shared: np.ndarray  # (days, terms) with one coefficient

    def on(self, days: np.ndarray) -> "Design":
        """The terms of some days, given by position."""
        return Design(self.hourly[:, days], self.per_customer[:, days], self.shared[days])

    def by_hour(self) -> np.ndarray:
        """The `hourly` terms and then the `per_customer` terms, of shape (24, customers, days, terms)."""
        shape = (24, *self.per_customer.shape[:2])
        return np.concatenate(
            [np.broadcast_to(x, (*shape, x.shape[-1])) for x in (self.hourly[:, None], self.per_customer)], 3
        )


@dataclass(frozen=True)
class Fit:
    """Each customer's fitted regression, with what is needed for its predictions and their variances."""

    slopes: np.ndarray  # (24, customers, terms)
    shared_slopes: np.ndarray  # (customers, shared terms)
    inverse: np.ndarray  # (24, customers, terms, terms) of each hour's block
    shared_on_hourly: np.ndarray  # (24, customers, terms, shared terms): the shared terms regressed on each hour's
    shared_inverse: np.ndarray  # (customers, shared terms, shared terms)
    squares: np.ndarray  # (customers,) the residuals' sum of squares
    freedom: np.ndarray  # (customers,)

    @property
    def noise_variance(self) -> np.ndarray:
        """The residuals' variance in kWh², of shape (customers,). NaN without degrees of freedom.

        Source: ordinary least squares.
        """
        return self.squares / np.where(self.freedom > 0, self.freedom, np.nan)

    def predict(self, design: Design) -> np.ndarray:
        """The predicted load in kWh, of shape (customers, days, 24).

        Source: DBP evaluation, section 3.2.1, without the event terms.
        """
        return _predicted(design, self.slopes, self.shared_slopes).transpose(1, 2, 0)

    def leverage(self, design: Design) -> np.ndarray:
        """The variance of each prediction as a multiple of the noise variance, of shape (customers, days, 24).

        Source: ordinary least squares, xᵀ(XᵀX)⁻¹x.
        """
        within, across = self._leverage_parts(design)
        return within + ((across @ self.shared_inverse[:, None]) * across).sum(axis=3)

    def left_out_errors(self, design: Design, kwh: np.ndarray) -> np.ndarray:
        """Predicted less observed load, had each day of `design` been left out of the fit in turn.

        `kwh` and the result are (customers, days, 24). `kwh` must be NaN in the hours that the fit did not use.

        Source: DBP evaluation, section A.1, test 1; computed from the hat matrix, without refitting.
        """
        errors = self.predict(design) - kwh
        used = np.isfinite(errors)
        within, across = self._leverage_parts(design)
        across = np.where(used[..., None], across, 0)
        kept = -across @ self.shared_inverse[:, None] @ across.swapaxes(2, 3)
        kept[..., range(24), range(24)] += 1 + ALIASED - np.where(used, within, 0)
        return np.where(used, np.linalg.solve(kept, np.where(used, errors, 0)[..., None])[..., 0], np.nan)

    def _leverage_parts(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        x = design.by_hour()
        across = design.shared - x @ self.shared_on_hourly
        return np.einsum("hmdk,hmdk->mdh", x @ self.inverse, x), across.transpose(1, 2, 0, 3)


def fit(design: Design, kwh: np.ndarray) -> Fit:
    """Fit each customer's hourly load by ordinary least squares.

    `kwh` is (customers, days, 24). An hour is left out if its load or any of its terms is NaN.

    Source: DBP evaluation, section 3.2.1, for the model; solving it block by block is drspark's own.
    """
    load = np.ascontiguousarray(kwh.transpose(2, 0, 1))
    used = (
        np.isfinite(load)
        & np.isfinite(design.hourly).all(axis=2)[:, None]
        & np.isfinite(design.per_customer).all(axis=2)
    )
    design = Design(np.nan_to_num(design.hourly), np.nan_to_num(design.per_customer), design.shared)
    weight, load = used.astype(np.float64), np.where(used, load, 0)
    gram, border, moment = _hourly_equations(design, weight, load)
    z, count = design.shared, design.shared.shape[1]
    shared_gram = (weight.sum(axis=0) @ _pairs(z, z)).reshape(len(kwh), count, count)

    inverse, rank = _generalised_inverse(gram, gram)
    shared_on_hourly = inverse @ border
    shared_inverse, shared_rank = _generalised_inverse(
        shared_gram - (border.swapaxes(2, 3) @ shared_on_hourly).sum(0), shared_gram
    )
    shared_moment = load.sum(axis=0) @ z - np.einsum("hmkj,hmk->mj", shared_on_hourly, moment)
    shared_slopes = np.einsum("mij,mj->mi", shared_inverse, shared_moment)
    slopes = np.einsum("hmkl,hml->hmk", inverse, moment) - np.einsum("hmkj,mj->hmk", shared_on_hourly, shared_slopes)
    residual = (load - _predicted(design, slopes, shared_slopes)) * weight
    squares, freedom = np.einsum("hmd,hmd->m", residual, residual), used.sum(axis=(0, 2)) - rank.sum(0) - shared_rank
    return Fit(slopes, shared_slopes, inverse, shared_on_hourly, shared_inverse, squares, freedom)


def _hourly_equations(
    design: Design, weight: np.ndarray, load: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each hour's terms times: themselves, the shared terms, and the load."""
    x, per_customer = design.hourly, design.per_customer.transpose(2, 0, 1)
    common, terms = x.shape[2], x.shape[2] + len(per_customer)
    both = np.concatenate([x, np.broadcast_to(design.shared, (24, *design.shared.shape))], axis=2)
    products = np.empty((*weight.shape[:2], terms, both.shape[2]))
    products[:, :, :common] = (weight @ _pairs(x, both)).reshape(*weight.shape[:2], common, -1)
    gram, moment = np.empty((*weight.shape[:2], terms, terms)), np.empty((*weight.shape[:2], terms))
    moment[:, :, :common] = load @ x
    for at, values in enumerate(per_customer, common):
        weighted = weight * values
        products[:, :, at] = weighted @ both
        gram[:, :, common:, at] = np.einsum("hmd,kmd->hmk", weighted, per_customer)
        moment[:, :, at] = np.einsum("hmd,md->hm", load, values)
    gram[..., :common] = products[..., :common]
    gram[:, :, :common, common:] = products[:, :, common:, :common].swapaxes(2, 3)
    return gram, products[..., common:], moment


def _pairs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], a.shape[-1] * b.shape[-1])


def _predicted(design: Design, slopes: np.ndarray, shared_slopes: np.ndarray) -> np.ndarray:
    common = design.hourly.shape[2]
    kwh = slopes[..., :common] @ design.hourly.swapaxes(1, 2) + shared_slopes @ design.shared.T
    for at in range(design.per_customer.shape[2]):
        kwh += slopes[:, :, common + at, None] * design.per_customer[:, :, at]
    return kwh


def _generalised_inverse(matrices: np.ndarray, unreduced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By the sweep operator, with zeros for aliased terms; and each matrix's rank."""
    work = np.moveaxis(matrices, (-2, -1), (0, 1)).copy()
    swept = np.zeros(work.shape[1:], dtype=bool)
    for k in range(len(work)):
        swept[k] = (work[k, k] > ALIASED * unreduced[..., k, k]) & (unreduced[..., k, k] > 0)
        scale = 1 / np.where(swept[k], work[k, k], np.inf)
        row = work[k] * scale
        work -= work[:, k, None].copy() * row
        work[k], work[:, k], work[k, k] = row, row, -scale
    return np.ascontiguousarray(np.moveaxis(-work * swept * swept[:, None], (0, 1), (-2, -1))), swept.sum(axis=0)
